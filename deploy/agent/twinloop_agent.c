#include "twinloop_agent.h"

enum { REPORT = 0x11, APPLIED = 0x12, REJECTED = 0x13, COMMAND = 0x14 }; /* format 1, and a kind */

static const char PREFIX[] = "TL:";
static const char DIGITS[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
#define PREFIX_LENGTH 3

typedef struct { const uint8_t *next, *end; bool failed; } cursor;

static bool has(uint32_t present, unsigned bit) { return (present >> bit & 1u) != 0; }

static uint8_t *put(uint8_t *out, uint32_t number) {
    for (; number >= 0x80; number >>= 7) *out++ = (uint8_t)(number | 0x80);
    *out++ = (uint8_t)number;
    return out;
}

static uint8_t take_byte(cursor *in) {
    if (in->next < in->end) return *in->next++;
    in->failed = true;
    return 0;
}

static uint32_t take(cursor *in) {
    uint32_t number = 0;
    for (unsigned shift = 0;; shift += 7) {
        uint8_t byte = take_byte(in);
        if (shift == 28 && byte > 0x0F) in->failed = true;
        number |= (uint32_t)(byte & 0x7F) << shift;
        if (byte < 0x80 || in->failed) return number;
    }
}

static uint8_t *put_config(uint8_t *out, const tl_config *config) {
    out = put(out, config->present);
    for (unsigned i = 0; i < TL_PARAMETERS; i++) {
        if (has(config->present, i)) *out++ = (uint8_t)config->value[i];
    }
    return out;
}

static uint32_t now_ds(const tl_agent *agent) { return agent->hooks.uptime_ds(agent->hooks.context); }

void tl_init(tl_agent *agent, const tl_hooks *hooks, uint32_t boot, const tl_config *config,
             uint32_t version) {
    agent->hooks = *hooks;
    agent->config = agent->trusted = *config;
    agent->boot = boot;
    agent->version = version;
    agent->seq = agent->revert_at_ds = 0;
    agent->on_trial = false;
}

void tl_poll(tl_agent *agent) {
    tl_config trusted = agent->trusted;
    if (!agent->on_trial || now_ds(agent) < agent->revert_at_ds) return;
    if (!agent->hooks.apply(agent->hooks.context, &trusted)) return; /* the next call tries again */
    agent->config = trusted;
    agent->on_trial = false;
}

size_t tl_report(tl_agent *agent, uint8_t *out, size_t room) {
    uint8_t message[TL_MAX_MESSAGE];
    tl_counters counters;
    counters.present = 0;
    agent->hooks.read_counters(agent->hooks.context, &counters);
    for (unsigned kept = TL_COUNTERS + 1; kept-- > 0;) {
        uint32_t present = counters.present & ((1u << kept) - 1);
        uint8_t *end = message;
        *end++ = REPORT;
        end = put(put(put(put(end, agent->boot), agent->seq + 1), now_ds(agent)), agent->version);
        end = put(put_config(end, &agent->config), present);
        for (unsigned i = 0; i < kept; i++) {
            if (has(present, i)) end = put(end, counters.value[i]);
        }
        size_t length = (size_t)(end - message);
        if (length > room) continue;
        for (size_t i = 0; i < length; i++) out[i] = message[i];
        agent->seq++;
        return length;
    }
    return 0;
}

static bool adopt(tl_agent *agent, tl_config *wanted, uint32_t version, uint32_t trial_s) {
    uint32_t now = now_ds(agent);
    if (!agent->hooks.apply(agent->hooks.context, wanted)) return false;
    agent->config = *wanted;
    agent->version = version;
    agent->on_trial = trial_s != 0;
    agent->revert_at_ds = trial_s < (UINT32_MAX - now) / 10 ? now + 10 * trial_s : UINT32_MAX;
    if (agent->on_trial) return true;
    agent->trusted = *wanted;
    if (agent->hooks.keep) agent->hooks.keep(agent->hooks.context, wanted, version);
    return true;
}

size_t tl_receive(tl_agent *agent, const uint8_t *message, size_t length,
                  uint8_t ack[TL_MAX_MESSAGE]) {
    cursor in = {message, message + length, false};
    if (take_byte(&in) != COMMAND) return 0;
    uint32_t version = take(&in);
    uint32_t boot = take(&in);
    uint32_t expires_ds = take(&in);
    uint32_t trial_s = take(&in);
    uint32_t present = take(&in);
    tl_config wanted = agent->config;
    for (unsigned i = 0; i < 32; i++) {
        int byte = has(present, i) ? take_byte(&in) : 0;
        if (i < TL_PARAMETERS && has(present, i)) wanted.value[i] = (int8_t)(byte - (byte & 0x80) * 2);
    }
    if (in.failed || in.next != in.end || version < agent->version) return 0;
    /* Expiry is in our own uptime, which means nothing to another boot, or to another device. */
    if (boot && (boot != agent->boot || (expires_ds && now_ds(agent) > expires_ds))) return 0;

    bool is_known = (present & ~(uint32_t)agent->config.present) == 0;
    bool holds = version == agent->version || (is_known && adopt(agent, &wanted, version, trial_s));
    ack[0] = holds ? APPLIED : REJECTED;
    return (size_t)(put_config(put(ack + 1, version), &agent->config) - ack);
}

/* CRC-16/CCITT-FALSE. Over a message and its checksum, it comes to 0. */
static uint16_t checksum(const uint8_t *bytes, size_t length) {
    uint32_t crc = 0xFFFF;
    while (length--) {
        crc ^= (uint32_t)*bytes++ << 8;
        for (unsigned bit = 0; bit < 8; bit++) crc = (crc << 1 ^ (crc & 0x8000 ? 0x1021u : 0)) & 0xFFFF;
    }
    return (uint16_t)crc;
}

size_t tl_line_write(const uint8_t *message, size_t length, char line[TL_MAX_LINE]) {
    uint32_t crc = checksum(message, length), bits = 0;
    unsigned count = 0;
    char *end = line;
    if (length > TL_MAX_MESSAGE) return 0;
    for (const char *letter = PREFIX; *letter;) *end++ = *letter++;
    for (size_t i = 0; i < length + 2; i++) {
        bits = bits << 8 | (i < length ? message[i] : i == length ? crc >> 8 : crc & 0xFF);
        for (count += 8; count >= 6; count -= 6) *end++ = DIGITS[bits >> (count - 6) & 63];
    }
    if (count) *end++ = DIGITS[bits << (6 - count) & 63];
    *end++ = '\n';
    *end = '\0';
    return (size_t)(end - line);
}

size_t tl_line_read(tl_line_reader *reader, char character) {
    unsigned digit = 0;
    if (reader->matched < PREFIX_LENGTH) {
        bool continues = character == PREFIX[reader->matched];
        reader->matched = (uint8_t)(continues ? reader->matched + 1 : character == PREFIX[0]);
        reader->length = reader->bit_count = 0;
        return 0;
    }
    while (DIGITS[digit] && DIGITS[digit] != character) digit++;
    if (digit == 64 || reader->length == sizeof reader->message) {
        bool ends = (character == '\n' || character == '\r') && reader->length > 2;
        reader->matched = 0;
        return ends && checksum(reader->message, reader->length) == 0 ? reader->length - 2u : 0;
    }
    reader->bits = (uint16_t)((unsigned)reader->bits << 6 | digit);
    reader->bit_count = (uint8_t)(reader->bit_count + 6);
    if (reader->bit_count >= 8) {
        reader->bit_count = (uint8_t)(reader->bit_count - 8);
        reader->message[reader->length++] = (uint8_t)(reader->bits >> reader->bit_count);
    }
    return 0;
}
