/* Feeds the agent's two parsers seeded garbage and mutated commands. Build it with sanitizers. */
#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "twinloop_agent.h"

static uint32_t any(void *context) { return (void)context, (uint32_t)rand() << rand() % 8; }
static bool apply(void *context, tl_config *config) { return (void)context, (void)config, rand() % 4; }

static void read_counters(void *context, tl_counters *counters) {
    counters->present = (uint16_t)rand();
    for (int i = 0; i < TL_COUNTERS; i++) counters->value[i] = UINT32_MAX - any(context) % 9;
}

int main(void) {
    static const uint8_t sound[] = {0x14, 9, 0, 0, 60, 0x13, 3, 4, 5};
    tl_hooks hooks = {any, read_counters, apply, NULL, NULL};
    tl_config config = {0x1FF, {0}};
    tl_line_reader reader = {{0}, 0, 0, 0, 0};
    tl_agent agent;
    long answered = 0;
    for (long round = 0; round < 300000; round++) {
        if (round % 4 == 0) tl_init(&agent, &hooks, any(NULL), &config, round % 8 ? 0 : UINT32_MAX);
        size_t length = rand() % 2 ? sizeof sound : 1 + (size_t)rand() % TL_MAX_MESSAGE;
        uint8_t *message = malloc(length), *out = malloc(TL_MAX_MESSAGE); /* so that overruns show */
        char *line = malloc(TL_MAX_LINE);
        for (size_t i = 0; i < length; i++) {
            message[i] = i < sizeof sound && rand() % 8 ? sound[i] : (uint8_t)(rand() | rand());
        }
        answered += tl_receive(&agent, message, length, out) > 0;
        tl_poll(&agent);
        assert(tl_report(&agent, out, TL_MAX_MESSAGE) > 0);

        size_t letters = tl_line_write(message, length, line), read = 0;
        for (int noise = rand() % 200; noise--;) tl_line_read(&reader, rand() % 3 ? "TL:A"[noise % 4] : (char)rand());
        tl_line_read(&reader, '\n');
        for (size_t i = 0; i < letters; i++) read = tl_line_read(&reader, line[i]);
        assert(read == length && memcmp(reader.message, message, length) == 0);
        free(message), free(out), free(line);
    }
    printf("%ld\n", answered);
    return 0;
}
