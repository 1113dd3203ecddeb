/* Twinloop's device agent: C99, no allocation, no operating system, no wall clock.
 * The wire format is in docs/agent.md. Nothing here is reentrant: call it from one thread. */
#ifndef TWINLOOP_AGENT_H
#define TWINLOOP_AGENT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum tl_parameter {
    TL_TX_POWER_DBM, TL_MIN_BE, TL_MAX_BE, TL_CSMA_BACKOFFS, TL_FRAME_RETRIES,
    TL_SPREADING_FACTOR, TL_CODING_RATE, TL_CRC, TL_CONFIRMED, TL_PARAMETERS
};

/* The first seven count from boot, and so do the last two. The last four are for a mesh: the
 * node's own short address, its parent's, and the packets that it has sent to a parent (its own
 * and others') and had acknowledged. */
enum tl_counter {
    TL_SENT, TL_DELIVERED, TL_TRANSMISSIONS, TL_ENERGY_MJ, TL_TX_MS, TL_RX_MS, TL_IDLE_MS,
    TL_LATENCY_US, TL_RSSI_NEGATED_DBM, TL_VOLTAGE_MV,
    TL_ADDRESS, TL_PARENT, TL_HOP_SENT, TL_HOP_ACKED, TL_COUNTERS
};

/* In both, bit n of `present` says that value n is there. */
typedef struct { uint16_t present; int8_t value[TL_PARAMETERS]; } tl_config;
typedef struct { uint16_t present; uint32_t value[TL_COUNTERS]; } tl_counters;

typedef struct {
    /* Tenths of a second since boot. */
    uint32_t (*uptime_ds)(void *context);
    /* Fill in what the device knows, and set those bits. */
    void (*read_counters)(void *context, tl_counters *counters);
    /* Set the radio, and write back what it really took. To refuse, change nothing and say false. */
    bool (*apply)(void *context, tl_config *config);
    /* Optional: store a confirmed configuration for tl_init. A trial is never stored, so that a
     * reboot undoes it. */
    void (*keep)(void *context, const tl_config *config, uint32_t version);
    void *context;
} tl_hooks;

typedef struct {
    tl_hooks hooks;
    tl_config config, trusted;
    uint32_t boot, seq, version, revert_at_ds;
    bool on_trial;
} tl_agent;

#define TL_MAX_MESSAGE 104
#define TL_MAX_LINE 152

/* `boot` is not 0, and differs from one boot to the next. `config` is what the radio runs now. */
void tl_init(tl_agent *agent, const tl_hooks *hooks, uint32_t boot, const tl_config *config,
             uint32_t version);

/* Call it at least every few seconds. It undoes a trial whose time is up. */
void tl_poll(tl_agent *agent);

/* Writes a report of at most `room` bytes, leaving counters out if it must. Returns its length,
 * or 0 if not even the configuration fits. */
size_t tl_report(tl_agent *agent, uint8_t *out, size_t room);

/* Takes a command. Returns the length of the acknowledgement to send, or 0 for none. */
size_t tl_receive(tl_agent *agent, const uint8_t *message, size_t length,
                  uint8_t ack[TL_MAX_MESSAGE]);

/* For a serial port: a message as one line of text with a checksum. Returns the line's length. */
size_t tl_line_write(const uint8_t *message, size_t length, char line[TL_MAX_LINE]);

/* Start it as all zeros. */
typedef struct {
    uint8_t message[TL_MAX_MESSAGE + 2], length, matched, bit_count;
    uint16_t bits;
} tl_line_reader;

/* Takes one character. Returns the length of `reader->message` when a sound line ends, or else 0. */
size_t tl_line_read(tl_line_reader *reader, char character);

#endif
