/* An ATmega328P in simavr with an SX127x's SPI port on it: simulated_board ELF LINES TX_DONE_MS VERSION RESET
 * Prints "write MS ADDRESS VALUE", "done MS" and "serial CHARACTER", and then "end MS", "asleep MS" and "stack BYTES". */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <avr_ioport.h>
#include <avr_spi.h>
#include <avr_uart.h>
#include <sim_avr.h>
#include <sim_elf.h>

enum { CYCLES_PER_MS = 16000, PAINT = 0xA5, RAM_START = 0x100, SMCR = 0x53, POWER_DOWN = 0x05, LONGEST_MS = 600000 };

static avr_t *avr;
static uint8_t registers[128];
static int position, address, lines;
static double tx_done_ms, end_ms = -1;

static double now_ms(void) { return (double)avr->cycle / CYCLES_PER_MS; }
static void no_real_sleep(avr_t *board, avr_cycle_count_t cycles) {}
static void on_select(avr_irq_t *irq, uint32_t level, void *unused) { position = 0; }

static void on_serial(avr_irq_t *irq, uint32_t value, void *unused)
{
    printf("serial %u\n", value);
    lines += value == '\n';
}

static void on_spi(avr_irq_t *irq, uint32_t value, void *miso)
{
    uint8_t answer = 0;
    if (end_ms >= 0 && now_ms() >= end_ms) {
        printf("done %f\n", end_ms);
        registers[0x12] |= 0x08;
        end_ms = -1;
    }
    if (position++ == 0) {
        address = value;
    } else if (address & 0x80) {
        printf("write %f %d %u\n", now_ms(), address & 0x7F, value);
        registers[address & 0x7F] = address == 0x92 ? registers[0x12] & ~value : value;
        if (address == 0x81)
            end_ms = (value & 7) == 3 ? now_ms() + tx_done_ms : -1;
    } else {
        answer = registers[address];
    }
    avr_raise_irq(miso, answer);
}

int main(int count, char **words)
{
    static elf_firmware_t firmware;
    uint32_t no_flags = 0;
    double asleep_ms = 0;
    if (count != 6 || elf_read_firmware(words[1], &firmware))
        return 1;
    tx_done_ms = atof(words[3]);
    registers[0x42] = atoi(words[4]);
    avr = avr_make_mcu_by_name("atmega328p");
    avr_init(avr);
    firmware.frequency = 1000 * CYCLES_PER_MS;
    firmware.vcc = firmware.avcc = firmware.aref = 3300;
    avr_load_firmware(avr, &firmware);
    avr->sleep = no_real_sleep;
    memset(avr->data + RAM_START, PAINT, avr->ramend + 1 - RAM_START);
    if (atoi(words[5])) /* the mark in .noinit that a run leaves behind */
        memcpy(avr->data + RAM_START + firmware.datasize + firmware.bsssize, "\xED\x15\x57\x5F", 4);

    avr_irq_t *spi = avr_io_getirq(avr, AVR_IOCTL_SPI_GETIRQ(0), 0);
    avr_irq_register_notify(spi + SPI_IRQ_OUTPUT, on_spi, spi + SPI_IRQ_INPUT);
    avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_IOPORT_GETIRQ('B'), 2), on_select, NULL);
    avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_OUTPUT), on_serial, NULL);
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &no_flags);

    while (lines < atoi(words[2])) {
        const double before_ms = now_ms();
        const int state = avr_run(avr);
        if (state == cpu_Done || state == cpu_Crashed || before_ms > LONGEST_MS)
            return 2;
        if (avr->data[SMCR] == POWER_DOWN)
            asleep_ms += now_ms() - before_ms;
    }
    int untouched = RAM_START + firmware.datasize + firmware.bsssize + 8; /* past .noinit */
    while (avr->data[untouched] == PAINT)
        untouched++;
    printf("end %f\nasleep %f\nstack %d\n", now_ms(), asleep_ms, avr->ramend + 1 - untouched);
    return 0;
}
