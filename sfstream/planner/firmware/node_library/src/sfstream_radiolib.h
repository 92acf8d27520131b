// An SX1261, SX1262 or SX1268 through RadioLib. It is a template, so the library builds without RadioLib installed.
#ifndef SFSTREAM_RADIOLIB_H
#define SFSTREAM_RADIOLIB_H

#include <RadioLib.h>

#include "sfstream_node.h"

template <class Chip> class SfnSx126x {
public:
    sfn_duty duty = {0, 0};
    int radiolib_status = RADIOLIB_ERR_NONE;  // of the last call to RadioLib

    // The clock must count through sleep. `tcxo_volts` is 0 for a module with a plain crystal.
    SfnSx126x(Chip &driver, uint32_t (*now_ms)(void *), float tcxo_volts)
        : chip_(driver), now_ms_(now_ms), tcxo_(tcxo_volts) {}

    // Checks that the chip answers and takes these settings, and puts it to sleep.
    sfn_status begin(const sfn_settings &settings)
    {
        if (!sfn_airtime_ms(&settings, 1))
            return SFN_BAD_SETTINGS;
        const sfn_status status = setUp(settings) ? SFN_OK : refusal();
        chip_.sleep();
        return status;
    }

    // Sets the chip up, sends, waits for the packet's end and puts the chip to sleep.
    sfn_status send(const sfn_settings &settings, const void *payload, size_t length)
    {
        sfn_status status = sfn_admit(&duty, &settings, length, now_ms_(nullptr));
        if (status != SFN_OK)
            return status;
        status = setUp(settings) ? transmit(settings, payload, length) : refusal();
        chip_.sleep();
        return status;
    }

private:
    Chip &chip_;
    uint32_t (*now_ms_)(void *);
    float tcxo_;

    bool ok(int status) { return (radiolib_status = status) == RADIOLIB_ERR_NONE; }
    sfn_status refusal() { return radiolib_status == RADIOLIB_ERR_CHIP_NOT_FOUND ? SFN_NO_RADIO : SFN_BAD_SETTINGS; }

    // The order matters: begin() turns the header and CRC on, and LDRO too for long chirps.
    bool setUp(const sfn_settings &s)
    {
        const float khz[] = {7.8f, 10.4f, 15.6f, 20.8f, 31.25f, 41.7f, 62.5f, 125.0f, 250.0f, 500.0f};
        const float mhz = static_cast<float>(s.freq_hz) / 1e6f;
        return ok(chip_.begin(mhz, khz[sfn_bandwidth_code(&s)], s.sf, s.cr, s.sync_word, s.power_dbm, sfn_preamble(&s),
                              tcxo_)) &&
               ok(chip_.setCurrentLimit(s.current_limit_ma)) && ok(chip_.implicitHeader(SFN_FIFO_BYTES)) &&
               ok(chip_.setCRC(0)) && ok(chip_.forceLDRO(false));
    }

    static void append(void *end, uint8_t value) { *(*static_cast<uint8_t **>(end))++ = value; }

    sfn_status transmit(const sfn_settings &settings, const void *payload, size_t length)
    {
        uint8_t fifo[SFN_FIFO_BYTES], *end = fifo;  // RadioLib takes a packet whole
        const size_t count = sfn_encode(&settings, payload, length, append, &end);
        const uint32_t start_ms = now_ms_(nullptr);
        ok(chip_.transmit(fifo, count));
        const sfn_status timing = sfn_settle(&duty, &settings, length, start_ms, now_ms_(nullptr) - start_ms);
        if (radiolib_status == RADIOLIB_ERR_NONE)
            return timing;
        return radiolib_status == RADIOLIB_ERR_TX_TIMEOUT ? SFN_TIMED_OUT : SFN_NO_RADIO;
    }
};

#endif
