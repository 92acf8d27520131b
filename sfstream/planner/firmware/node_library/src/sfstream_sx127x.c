/* An SX1276, SX1277, SX1278 or SX1279 over plain SPI. */
#include "sfstream_node.h"

enum { FIFO = 0x00, OP_MODE = 0x01, IRQ_FLAGS = 0x12, PAYLOAD_LENGTH = 0x22, VERSION = 0x42 };
enum { SLEEP = 0, STANDBY = 1, TRANSMIT = 3, LOW_FREQUENCY = 0x08, LORA = 0x80 };
enum { TX_DONE = 0x08, WAKE_MS = 5, POLL_MS = 2, HIGH_POWER_DUTY = 100 };

#define MHZ UINT32_C(1000000)

static void set(sfn_sx127x *radio, unsigned address, unsigned value)
{
    radio->transfer(radio->context, (uint8_t)(address | 0x80), (uint8_t)value);
}

static uint8_t get(sfn_sx127x *radio, uint8_t address)
{
    return radio->transfer(radio->context, address, 0);
}

/* The data sheet's version is 0x12. RadioLib also knows 0x11 and 0x13, and real chips report the latter. */
static int answers(sfn_sx127x *radio)
{
    const uint8_t version = get(radio, VERSION);
    return version >= 0x11 && version <= 0x13;
}

static void put_fifo(void *radio, uint8_t value)
{
    set((sfn_sx127x *)radio, FIFO, value);
}

static int is_possible(const sfn_settings *settings)
{
    const uint32_t hz = settings->freq_hz;
    const int dbm = settings->power_dbm;
    const int tunes = (hz >= 137 * MHZ && hz <= 175 * MHZ && settings->bandwidth_hz < 200000) ||
                      (hz >= 410 * MHZ && hz <= 525 * MHZ) || (hz >= 862 * MHZ && hz <= 1020 * MHZ);
    return tunes && (settings->use_rfo ? dbm >= -4 && dbm <= 15 : dbm >= 2 && dbm <= 20) &&
           settings->current_limit_ma >= 45 && settings->current_limit_ma <= 240;
}

static unsigned pa_config(const sfn_settings *settings)
{
    const int dbm = settings->power_dbm;
    if (!settings->use_rfo)
        return (unsigned)(0x80 + dbm - (dbm > 17 ? 5 : 2));
    /* RFO sends 10.8 + 0.6 * MaxPower - (15 - OutputPower) dBm. */
    return (unsigned)(dbm >= 0 ? 0x70 + dbm : dbm >= -3 ? 0x20 + dbm + 3 : 0);
}

/* Everything is written for every packet, so a chip that browned out recovers. */
static void set_up(sfn_sx127x *radio, const sfn_settings *settings, unsigned port)
{
    /* A step is 32 MHz / 2^19 = 15625 / 256 Hz; split so as to stay within 32 bits. */
    const uint32_t steps = (settings->freq_hz / 15625 << 8) + (settings->freq_hz % 15625 * 256 + 7812) / 15625;
    const unsigned limit_ma = settings->current_limit_ma;
    set(radio, OP_MODE, port | SLEEP);
    set(radio, OP_MODE, port | LORA | SLEEP); /* LoRa can only be chosen in sleep */
    set(radio, OP_MODE, port | LORA | STANDBY);
    radio->wait_ms(radio->context, WAKE_MS);
    set(radio, 0x06, (uint8_t)(steps >> 16)); /* RegFrf */
    set(radio, 0x07, (uint8_t)(steps >> 8));
    set(radio, 0x08, (uint8_t)steps);
    set(radio, 0x09, pa_config(settings));
    set(radio, 0x4D, settings->power_dbm > 17 ? 0x87 : 0x84);                              /* RegPaDac */
    set(radio, 0x0B, 0x20 | (limit_ma <= 120 ? (limit_ma - 45) / 5 : (limit_ma + 30) / 10)); /* RegOcp */
    set(radio, 0x1D, (unsigned)sfn_bandwidth_code(settings) << 4 | (settings->cr - 4u) << 1 | 1); /* implicit header */
    set(radio, 0x1E, (unsigned)settings->sf << 4); /* CRC off */
    set(radio, 0x26, 0x04);                        /* LDRO off */
    set(radio, 0x20, 0);
    set(radio, 0x21, sfn_preamble(settings));
    set(radio, 0x39, settings->sync_word);
    set(radio, 0x33, 0x27); /* up-chirps */
    set(radio, 0x3B, 0x1D);
    set(radio, 0x24, 0);    /* no hopping */
    set(radio, 0x40, 0x40); /* DIO0 is TxDone, in case wait_ms wants to wake on it */
    set(radio, 0x0E, 0);    /* send from the FIFO's start */
    set(radio, 0x0D, 0);
}

static sfn_status await_end(sfn_sx127x *radio, uint32_t start_ms, uint32_t airtime_ms)
{
    for (;;) {
        /* The mode is read first: it falls back to standby as TxDone rises. */
        const uint8_t mode = get(radio, OP_MODE);
        if (!(mode & LORA))
            return SFN_CUT_OFF;
        if (get(radio, IRQ_FLAGS) & TX_DONE)
            return mode == 0xFF ? SFN_CUT_OFF : SFN_OK; /* all ones is a floating MISO */
        if (radio->now_ms(radio->context) - start_ms > airtime_ms + airtime_ms / 8 + 20)
            return SFN_TIMED_OUT;
        radio->wait_ms(radio->context, POLL_MS);
    }
}

sfn_status sfn_sx127x_begin(sfn_sx127x *radio)
{
    if (!answers(radio))
        return SFN_NO_RADIO;
    set(radio, OP_MODE, SLEEP);
    return SFN_OK;
}

sfn_status sfn_sx127x_send(sfn_sx127x *radio, const sfn_settings *settings, const void *payload, size_t length)
{
    const unsigned port = settings->freq_hz <= 525 * MHZ ? LOW_FREQUENCY : 0;
    sfn_status status, timing;
    uint32_t start_ms, took_ms;

    if (!is_possible(settings))
        return SFN_BAD_SETTINGS;
    status = sfn_admit(&radio->duty, settings, length, radio->now_ms(radio->context));
    if (status != SFN_OK)
        return status;
    if (!answers(radio))
        return SFN_NO_RADIO;

    set_up(radio, settings, port);
    set(radio, PAYLOAD_LENGTH, sfn_encode(settings, payload, length, put_fifo, radio));
    set(radio, IRQ_FLAGS, 0xFF);
    set(radio, OP_MODE, port | LORA | TRANSMIT);
    start_ms = radio->now_ms(radio->context);
    status = await_end(radio, start_ms, sfn_airtime_ms(settings, length));
    took_ms = radio->now_ms(radio->context) - start_ms;
    set(radio, OP_MODE, port | LORA | SLEEP);

    timing = sfn_settle(&radio->duty, settings, length, start_ms, took_ms);
    /* Above 17 dBm the amplifier is rated for 1% duty, whatever the law allows. */
    if (settings->power_dbm > 17 && settings->duty_one_in < HIGH_POWER_DUTY)
        radio->duty.period_ms = radio->duty.period_ms / settings->duty_one_in * HIGH_POWER_DUTY;
    return status != SFN_OK ? status : timing;
}
