/* The leanest sensor that can be put on Hyperscan: the baseline for race.py and scale.py.
 *
 *   hyperscan_sensor compile RULES.re DATABASE
 *   hyperscan_sensor read DATABASE CAPTURE
 *
 * Each prints its figures as one JSON object. `read` counts the first match of each rule in each
 * stream. It takes a classic Ethernet pcap and knows VLAN, IPv4, IPv6, UDP and reordered TCP, but
 * no fragments or tunnels. It never frees or times out a flow, which can only flatter its speed.
 */
#define _GNU_SOURCE
#include <hs/hs.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>

static _Noreturn void fail(const char *what, const char *why) {
    fprintf(stderr, "%s: %s\n", what, why);
    exit(1);
}

static _Noreturn void fail_with_errno(const char *what) {
    perror(what);
    exit(1);
}

static void must(hs_error_t status, const char *what) {
    if (status != HS_SUCCESS) fail(what, "Hyperscan reports an error");
}

static void *allocated(void *memory) {
    if (!memory) fail_with_errno("allocation");
    return memory;
}

static const uint8_t *map_file(const char *path, size_t *size) {
    struct stat status;
    FILE *file = fopen(path, "rb");
    if (!file || fstat(fileno(file), &status)) fail_with_errno(path);
    *size = status.st_size;
    if (!*size) fail(path, "the file is empty");
    const uint8_t *bytes = mmap(NULL, *size, PROT_READ, MAP_PRIVATE | MAP_POPULATE, fileno(file), 0);
    if (bytes == MAP_FAILED) fail_with_errno(path);
    fclose(file);
    return bytes;
}

/* ---- Rules ---- */

enum { MAX_RULES = 1 << 20 };

static char *patterns[MAX_RULES];
static unsigned pattern_flags[MAX_RULES], line_numbers[MAX_RULES], rule_count;

static void refuse(unsigned line_number, const char *why) {
    fprintf(stderr, "line %u is left out: %s\n", line_number, why);
}

/* Cuts the flags off /pattern/flags and returns them. NULL for a bare pattern. */
static const char *cut_flags(char *line) {
    char *last = strrchr(line, '/');
    if (line[0] != '/' || last == line) return NULL;
    if (last[1 + strspn(last + 1, "ismxAEGRUIPHDMCKSYBOVW")]) return NULL;
    *last = '\0';
    return last + 1;
}

static bool is_usable(const char *pattern, unsigned flags, unsigned line_number) {
    hs_expr_info_t *info = NULL;
    hs_compile_error_t *error = NULL;
    if (hs_expression_info(pattern, flags, &info, &error) != HS_SUCCESS) {
        refuse(line_number, error->message);
        hs_free_compile_error(error);
        return false;
    }
    bool takes_a_byte = info->min_width > 0;
    free(info);
    if (!takes_a_byte) refuse(line_number, "it matches the empty string");
    return takes_a_byte;
}

static void add_rule(char *line, unsigned line_number) {
    const char *letters = cut_flags(line);
    const char *body = letters ? line + 1 : line;
    if (!letters) letters = "s";
    if (strchr(letters, 'E')) {
        refuse(line_number, "Hyperscan has no flag E");
        return;
    }
    unsigned flags = HS_FLAG_SINGLEMATCH;
    if (strchr(letters, 'i')) flags |= HS_FLAG_CASELESS;
    if (strchr(letters, 's')) flags |= HS_FLAG_DOTALL;
    if (strchr(letters, 'm')) flags |= HS_FLAG_MULTILINE;
    const char *mode = strchr(letters, 'x') ? "(?x)" : "";
    char *pattern;
    if (asprintf(&pattern, strchr(letters, 'A') ? "%s\\A(?:%s)" : "%s%s", mode, body) < 0)
        fail_with_errno("allocation");
    if (!is_usable(pattern, flags, line_number)) {
        free(pattern);
        return;
    }
    if (rule_count == MAX_RULES) fail("rules", "there are too many");
    patterns[rule_count] = pattern;
    pattern_flags[rule_count] = flags;
    line_numbers[rule_count++] = line_number;
}

static void read_rules(const char *path) {
    FILE *file = fopen(path, "rb");
    if (!file) fail_with_errno(path);
    char *line = NULL;
    size_t capacity = 0;
    for (unsigned number = 1; getline(&line, &capacity, file) > 0; number++) {
        line[strcspn(line, "\r\n")] = '\0';
        if (line[strspn(line, " \t")] && line[0] != '#') add_rule(line, number);
    }
    free(line);
    fclose(file);
}

/* Some rules are refused only when the set is compiled, and then one at a time. */
static hs_database_t *compile_rules(const char *path) {
    hs_database_t *compiled = NULL;
    hs_compile_error_t *error = NULL;
    while (hs_compile_multi((const char *const *)patterns, pattern_flags, line_numbers, rule_count,
                            HS_MODE_STREAM, NULL, &compiled, &error) != HS_SUCCESS) {
        int bad = error->expression;
        if (bad < 0) fail(path, rule_count ? error->message : "Hyperscan takes none of the rules");
        refuse(line_numbers[bad], error->message);
        hs_free_compile_error(error);
        free(patterns[bad]);
        rule_count--;
        patterns[bad] = patterns[rule_count];
        pattern_flags[bad] = pattern_flags[rule_count];
        line_numbers[bad] = line_numbers[rule_count];
    }
    return compiled;
}

static void compile_command(const char *rules_path, const char *database_path) {
    read_rules(rules_path);
    const hs_database_t *compiled = compile_rules(rules_path);
    char *bytes;
    size_t size, stream_state;
    must(hs_serialize_database(compiled, &bytes, &size), database_path);
    must(hs_stream_size(compiled, &stream_state), database_path);
    FILE *file = fopen(database_path, "wb");
    if (!file || fwrite(bytes, 1, size, file) != size || fclose(file)) fail_with_errno(database_path);
    printf("{\"rules\":%u,\"stream_state_bytes\":%zu}\n", rule_count, stream_state);
}

/* ---- Streams ---- */

enum { SLOT_BITS = 18, MAX_HELD = 64, NEW_CONNECTION_DISTANCE = 1 << 20 };
enum { FIN = 1, SYN = 2, RST = 4 };

/* One direction of a connection. It has no padding, so it is hashed and compared as bytes. */
typedef struct {
    uint8_t source[16], target[16], ports[4];
    // cppcheck-suppress unusedStructMember ; it is read with the rest of the bytes
    uint32_t ip_version;
} Key;

/* A segment that waits behind a hole. Its bytes stay in the mapped capture. */
typedef struct Held {
    struct Held *next;
    uint32_t sequence, size;
    const uint8_t *data;
} Held;

typedef struct Flow {
    struct Flow *next;
    Key key;
    hs_stream_t *stream;
    uint32_t expected, held_count;
    Held *held;
    bool past_hole;
} Flow;

static hs_database_t *database;
static hs_scratch_t *scratch;
static hs_stream_t *datagram_stream;
static Flow *slots[1 << SLOT_BITS];
static unsigned long long payload_bytes, matches;

/* `context` says whether the stream has had a hole. A match may then span it, which none of
 * regcam-ids does, so only the others are counted. */
static int count_match(unsigned id, unsigned long long from, unsigned long long to, unsigned flags,
                       // cppcheck-suppress constParameter ; Hyperscan fixes the signature
                       void *context) {
    (void)id, (void)from, (void)to, (void)flags;
    matches += !context;
    return 0;
}

static void scan(hs_stream_t *stream, const uint8_t *data, uint32_t size, void *context) {
    must(hs_scan_stream(stream, (const char *)data, size, 0, scratch, count_match, context), "scan");
    payload_bytes += size;
}

static void on_datagram(const uint8_t *data, uint32_t size) {
    scan(datagram_stream, data, size, NULL);
    must(hs_reset_stream(datagram_stream, 0, scratch, count_match, NULL), "reset");
}

static bool is_after(uint32_t sequence, uint32_t other) { return (int32_t)(sequence - other) > 0; }

static void *context_of(Flow *flow) { return flow->past_hole ? flow : NULL; }

static void deliver(Flow *flow, uint32_t sequence, const uint8_t *data, uint32_t size) {
    uint32_t seen = flow->expected - sequence;
    if (seen >= size) return;
    if (!flow->stream) must(hs_open_stream(database, 0, &flow->stream), "open");
    scan(flow->stream, data + seen, size - seen, context_of(flow));
    flow->expected += size - seen;
}

static void hold(Flow *flow, uint32_t sequence, const uint8_t *data, uint32_t size) {
    Held **place = &flow->held;
    while (*place && !is_after((*place)->sequence, sequence)) place = &(*place)->next;
    Held *held = allocated(malloc(sizeof *held));
    *held = (Held){.next = *place, .sequence = sequence, .size = size, .data = data};
    *place = held;
    flow->held_count++;
}

/* Delivers what is now in order. A hole is jumped once more than `keep` segments wait behind it. */
static void drain(Flow *flow, uint32_t keep) {
    while (flow->held) {
        Held *held = flow->held;
        if (is_after(held->sequence, flow->expected)) {
            if (flow->held_count <= keep) return;
            flow->expected = held->sequence;
            flow->past_hole = true;
        }
        deliver(flow, held->sequence, held->data, held->size);
        flow->held = held->next;
        flow->held_count--;
        free(held);
    }
}

static void finish(Flow *flow) {
    drain(flow, 0);
    if (flow->stream)
        must(hs_close_stream(flow->stream, scratch, count_match, context_of(flow)), "close");
    flow->stream = NULL;
    flow->past_hole = false;
}

static Flow *flow_of(const Key *key, uint32_t first_sequence) {
    uint64_t words[sizeof *key / sizeof(uint64_t)], hash = 0;
    memcpy(words, key, sizeof words);
    for (size_t i = 0; i < sizeof words / sizeof *words; i++)
        hash = (hash ^ hash >> 32 ^ words[i]) * 0x9e3779b97f4a7c15;
    Flow **slot = &slots[hash >> (64 - SLOT_BITS)];
    for (Flow *known = *slot; known; known = known->next)
        if (!memcmp(&known->key, key, sizeof *key)) return known;
    Flow *flow = allocated(malloc(sizeof *flow));
    *flow = (Flow){.next = *slot, .key = *key, .expected = first_sequence};
    *slot = flow;
    return flow;
}

static void on_segment(const Key *key, uint32_t sequence, uint8_t flags, const uint8_t *data,
                       uint32_t size) {
    if (flags & SYN) sequence++;
    Flow *flow = flow_of(key, sequence);
    if ((flags & SYN) && flow->expected - sequence > NEW_CONNECTION_DISTANCE) {
        finish(flow);
        flow->expected = sequence;
    }
    if (size) {
        if (is_after(sequence, flow->expected))
            hold(flow, sequence, data, size);
        else
            deliver(flow, sequence, data, size);
    }
    drain(flow, MAX_HELD);
    if ((flags & (FIN | RST)) && !flow->held && sequence + size == flow->expected) finish(flow);
}

/* ---- Packets ---- */

enum { VLAN = 0x8100, OUTER_VLAN = 0x88a8, IPV4 = 0x0800, IPV6 = 0x86dd, TCP = 6, UDP = 17 };
enum { FRAGMENT_BITS = 0x3fff, FILE_HEADER = 24, RECORD_HEADER = 16, READ_AHEAD = 2048 };

static uint16_t be16(const uint8_t *bytes) { return bytes[0] << 8 | bytes[1]; }
static uint32_t be32(const uint8_t *bytes) { return (uint32_t)be16(bytes) << 16 | be16(bytes + 2); }

static void on_transport(Key *key, uint8_t protocol, const uint8_t *header, size_t size) {
    if (protocol == UDP && size > 8) on_datagram(header + 8, size - 8);
    if (protocol != TCP || size < 20) return;
    size_t header_size = (header[12] >> 4) * 4;
    if (header_size > size) return;
    memcpy(key->ports, header, sizeof key->ports);
    on_segment(key, be32(header + 4), header[13], header + header_size, size - header_size);
}

static void on_ipv4(const uint8_t *header, size_t size) {
    if (size < 20 || (be16(header + 6) & FRAGMENT_BITS)) return;
    size_t header_size = (header[0] & 15) * 4, stated = be16(header + 2);
    /* Segmentation offload leaves the length at 0. */
    if (stated && stated < size) size = stated;
    if (header_size > size) return;
    Key key = {.ip_version = 4};
    memcpy(key.source, header + 12, 4);
    memcpy(key.target, header + 16, 4);
    on_transport(&key, header[9], header + header_size, size - header_size);
}

static void on_ipv6(const uint8_t *header, size_t size) {
    if (size < 40) return;
    size_t stated = be16(header + 4), captured = size - 40;
    Key key = {.ip_version = 6};
    memcpy(key.source, header + 8, 16);
    memcpy(key.target, header + 24, 16);
    on_transport(&key, header[6], header + 40, stated < captured ? stated : captured);
}

static void on_frame(const uint8_t *frame, size_t size) {
    for (size_t at = 12; at + 2 <= size; at += 4) {
        uint16_t type = be16(frame + at);
        if (type == VLAN || type == OUTER_VLAN) continue;
        if (type == IPV4) on_ipv4(frame + at + 2, size - at - 2);
        if (type == IPV6) on_ipv6(frame + at + 2, size - at - 2);
        return;
    }
}

static void read_capture(const char *path) {
    size_t size;
    const uint8_t *bytes = map_file(path, &size);
    if (size < FILE_HEADER || memcmp(bytes, "\xd4\xc3\xb2\xa1", 4) || bytes[20] != 1)
        fail(path, "not a classic little-endian Ethernet pcap");
    for (size_t at = FILE_HEADER; size - at >= RECORD_HEADER;) {
        uint32_t frame_size;
        memcpy(&frame_size, bytes + at + 8, sizeof frame_size);
        if (frame_size > size - at - RECORD_HEADER) break;
        size_t record_size = (size_t)RECORD_HEADER + frame_size;
        for (size_t line = 0; line < record_size; line += 64)
            __builtin_prefetch(bytes + at + READ_AHEAD + line);
        on_frame(bytes + at + RECORD_HEADER, frame_size);
        at += record_size;
    }
}

static void read_command(const char *database_path, const char *capture_path) {
    size_t size;
    const uint8_t *bytes = map_file(database_path, &size);
    must(hs_deserialize_database((const char *)bytes, size, &database), database_path);
    must(hs_alloc_scratch(database, &scratch), database_path);
    must(hs_open_stream(database, 0, &datagram_stream), database_path);
    read_capture(capture_path);
    for (size_t i = 0; i < sizeof slots / sizeof *slots; i++)
        for (Flow *flow = slots[i]; flow; flow = flow->next) finish(flow);
    printf("{\"payload_bytes\":%llu,\"matches\":%llu}\n", payload_bytes, matches);
}

int main(int argc, char **argv) {
    if (argc == 4 && !strcmp(argv[1], "compile")) {
        compile_command(argv[2], argv[3]);
    } else if (argc == 4 && !strcmp(argv[1], "read")) {
        read_command(argv[2], argv[3]);
    } else {
        fputs("usage: hyperscan_sensor compile RULES.re DATABASE | read DATABASE CAPTURE\n", stderr);
        return 2;
    }
    return 0;
}
