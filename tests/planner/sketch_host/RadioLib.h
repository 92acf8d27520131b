// Not RadioLib: just enough of its and Arduino's names to run a sketch on a PC and print the calls that it makes.
#pragma once
#include <stdint.h>
#include <stdio.h>

enum { RADIOLIB_ERR_NONE, RADIOLIB_ERR_PACKET_TOO_LONG, RADIOLIB_ERR_TX_TIMEOUT, RADIOLIB_ERR_CHIP_NOT_FOUND };

template <class... Numbers> int note(const char *name, Numbers... numbers)
{
    const double values[] = {0, static_cast<double>(numbers)...};
    printf("%s", name);
    for (size_t i = 1; i <= sizeof...(numbers); i++)
        printf(" %g", values[i]);
    printf("\n");
    return RADIOLIB_ERR_NONE;
}
#define NOTED(name) template <class... Numbers> int name(Numbers... numbers) { return note(#name, numbers...); }

struct Module {
    Module(int, int, int, int) {}
    void SPIwriteRegister(int address, int value) { note("write", address, value); }
};

struct Radio {
    NOTED(begin) NOTED(setOutputPower) NOTED(setCurrentLimit) NOTED(implicitHeader) NOTED(explicitHeader)
    NOTED(setCRC) NOTED(forceLDRO) NOTED(setFHSSHoppingPeriod) NOTED(finishTransmit) NOTED(invertIQ)
    NOTED(sleep) NOTED(standby)
    int startTransmit(const uint8_t *fifo, size_t count) { return transmit(fifo, count); }
    int transmit(const uint8_t *fifo, size_t count)
    {
        printf("transmit ");
        for (size_t i = 0; i < count; i++)
            printf("%02x", fifo[i]);
        return note("");
    }
};
#define CHIP(name) struct name : Radio { name(Module *) { note(#name); } };
CHIP(SX1278) CHIP(SX1276) CHIP(SX1262) CHIP(SX1268)

struct {
    void begin(long) {}
    void flush() {}
    template <class T> void print(T) {}
    template <class T> void println(T) {}
} Serial;

// The hop line, on pin 3, is always up; TxDone rises after twenty looks.
inline int digitalRead(int pin) { static int looks; return pin == 3 || ++looks > 20; }
static unsigned long clock_ms;
inline unsigned long millis() { return clock_ms; }
inline void delay(unsigned long ms) { clock_ms += ms; note("delay", ms); }
#define F(text) text
enum { A0 };
inline int analogRead(int) { return 0; }
inline void randomSeed(unsigned long) {}
inline long random(long) { return 0; }
inline void yield() {}

void setup();
void loop();
int main() { setup(); loop(); }
