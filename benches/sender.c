/* Replays the IP frames of a classic Ethernet pcap on an interface, at a steady rate. For live.py and soak.py.
 *
 *   sender INTERFACE CAPTURE GBPS SECONDS|once SALT
 *
 * Every outer address is replaced by one that live.py's namespace owns, and by another in each lap
 * and for each SALT, so that a replay is new flows. Checksums are left wrong. Prints what it sent as JSON.
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <net/if.h>
#include <netpacket/packet.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <time.h>

enum { BURST = 64, HEAD = 64, FILE_HEADER = 24, RECORD_HEADER = 16, LONGEST = 65535 };

static void die(const char *what) {
    perror(what);
    exit(1);
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

/* Private IPv4 addresses go to 10.0.0.0/8, others to 198.18.0.0/15, and IPv6 to fd77::/16. */
static void readdress(uint8_t *address, size_t size, uint64_t salt) {
    uint64_t hash = salt;
    for (size_t i = 0; i < size; i++) hash = (hash ^ hash >> 29 ^ address[i]) * 0x9e3779b97f4a7c15;
    int private = address[0] == 10 || (address[0] == 192 && address[1] == 168) || (address[0] == 172 && address[1] >> 4 == 1);
    for (size_t i = 1; i < size; i++) address[i] = hash >> (64 - 8 * (1 + i % 7));
    if (size == 16) address[0] = 0xfd, address[1] = 0x77;
    else if (private) address[0] = 10;
    else address[0] = 198, address[1] = 18 | (address[1] & 1);
}

/* Rewrites a copy of a frame's start. Returns 0 if the frame is to be left out. */
static int prepare(uint8_t *head, size_t size, uint64_t salt) {
    size_t ip = size > 14 && head[12] == 0x81 && head[13] == 0 ? 18 : 14;
    if (size < ip + 20) return 0;
    int type = head[ip - 2] << 8 | head[ip - 1];
    size_t first = ip + (type == 0x0800 ? 12 : 8), width = type == 0x0800 ? 4 : 16;
    if ((type != 0x0800 && type != 0x86dd) || size < first + 2 * width) return 0;
    readdress(head + first, width, salt);
    readdress(head + first + width, width, salt);
    /* Nobody has this Ethernet address, so the kernel's own stack does not answer. */
    memset(head, 2, 12);
    return 1;
}

int main(int argc, char **argv) {
    if (argc != 6) return fputs("usage: sender INTERFACE CAPTURE GBPS SECONDS|once SALT\n", stderr), 2;
    double bytes_a_second = atof(argv[3]) * 1e9 / 8, seconds = atof(argv[4]);
    int once = !strcmp(argv[4], "once"), ended = 0;
    uint64_t salt = (uint64_t)atoi(argv[5]) << 32;

    struct sockaddr_ll link = {.sll_family = AF_PACKET, .sll_ifindex = if_nametoindex(argv[1])};
    int out = socket(AF_PACKET, SOCK_RAW, 0), file = open(argv[2], O_RDONLY);
    if (!link.sll_ifindex || out < 0 || bind(out, (struct sockaddr *)&link, sizeof link)) die(argv[1]);
    struct stat status;
    if (file < 0 || fstat(file, &status)) die(argv[2]);
    size_t length = status.st_size, at = FILE_HEADER;
    uint8_t *data = mmap(0, length, PROT_READ, MAP_PRIVATE | MAP_POPULATE, file, 0);
    if (data == MAP_FAILED) die(argv[2]);
    if (length < FILE_HEADER || memcmp(data, "\xd4\xc3\xb2\xa1", 4) || data[20] != 1) {
        fprintf(stderr, "%s: not a classic Ethernet pcap\n", argv[2]);
        exit(1);
    }

    static uint8_t heads[BURST][HEAD];
    struct iovec parts[BURST][2];
    struct mmsghdr messages[BURST];
    unsigned long long packets = 0, bytes = 0;
    double start = now();
    while (once ? !ended : now() - start < seconds) {
        int count = 0;
        while (count < BURST && !ended) {
            uint32_t size = 0;
            if (at + RECORD_HEADER <= length) memcpy(&size, data + at + 8, sizeof size);
            if (at + RECORD_HEADER + size > length) {
                if (!bytes) return fprintf(stderr, "%s: no IP frames\n", argv[2]), 1;
                at = FILE_HEADER, salt++, ended = once;
                continue;
            }
            uint8_t *frame = data + at + RECORD_HEADER;
            size_t head = size < HEAD ? size : HEAD;
            at += RECORD_HEADER + size;
            memcpy(heads[count], frame, head);
            if (size > LONGEST || !prepare(heads[count], head, salt)) continue;
            parts[count][0] = (struct iovec){heads[count], head};
            parts[count][1] = (struct iovec){frame + head, size - head};
            messages[count] = (struct mmsghdr){.msg_hdr = {.msg_iov = parts[count], .msg_iovlen = 2}};
            count++, packets++, bytes += size;
        }
        for (int done = 0, sent; done < count; done += sent)
            if ((sent = sendmmsg(out, messages + done, count - done, 0)) < 0) die("send");
        double early = bytes / bytes_a_second - (now() - start);
        if (early > 0) nanosleep(&(struct timespec){(time_t)early, (early - (time_t)early) * 1e9}, 0);
    }
    printf("{\"packets\": %llu, \"gbps\": %f}\n", packets, bytes * 8 / 1e9 / (now() - start));
}
