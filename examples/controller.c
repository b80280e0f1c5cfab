/* A qkdpp controller in C: reports one block, and prints its final decision.
 *
 *   cc controller.c -o controller $(pkg-config --cflags --libs libzmq msgpack libcrypto)
 *   ./controller REPORTS DECISIONS KEY_FILE DEVICE_FILE LINK RUN BLOCK alice|bob SECONDS \
 *       PULSES SIFTED NAME Z X ERRORS NAME Z X ERRORS NAME Z X ERRORS
 *
 * It resends until an answer or the deadline, and accepts only what it can check. Two rules are
 * the caller's: never report the same pulses under a second run or block, and use a key only once
 * the peer has confirmed run, block and key_bits.
 */
#define _POSIX_C_SOURCE 200809L
#include <errno.h>
#include <inttypes.h>
#include <msgpack.h>
#include <openssl/crypto.h>
#include <openssl/hmac.h>
#include <openssl/sha.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <zmq.h>

enum { INTENSITIES = 3, KINDS = 3, KEY_BYTES = 32, MAX_TOPIC = 80, MAX_BODY = 16384 };
enum { KEEP_WAITING = -1 };
static const char *const KIND[KINDS] = {"z_detections", "x_detections", "x_errors"};

struct report {
    const char *link, *run, *party, *intensity[INTENSITIES];
    uint64_t block, pulses, sifted, count[KINDS][INTENSITIES];
    char device[2 * SHA256_DIGEST_LENGTH + 1];
};

static unsigned char key[KEY_BYTES];

static void fail(const char *problem, const char *subject) {
    fprintf(stderr, "error: %s: %s\n", problem, subject);
    exit(2);
}

static uint64_t number(const char *text) {
    char *end;
    errno = 0;
    uint64_t value = strtoull(text, &end, 10);
    if (errno || *end || *text < '0' || *text > '9') fail("not a whole number", text);
    return value;
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static void read_key(const char *path) {
    FILE *file = fopen(path, "r");
    for (int i = 0; i < KEY_BYTES; i++)
        if (!file || fscanf(file, "%2hhx", &key[i]) != 1) fail("cannot read the key", path);
    fclose(file);
}

static void hash_device_file(const char *path, char *hex) {
    static unsigned char content[1 << 20];
    unsigned char digest[SHA256_DIGEST_LENGTH];
    FILE *file = fopen(path, "rb");
    if (!file) fail("cannot read the device file", path);
    SHA256(content, fread(content, 1, sizeof content, file), digest);
    fclose(file);
    for (int i = 0; i < SHA256_DIGEST_LENGTH; i++) sprintf(hex + 2 * i, "%02x", digest[i]);
}

static void make_tag(const char *topic, const char *body, size_t size, unsigned char *tag) {
    unsigned char message[MAX_TOPIC + MAX_BODY];
    size_t start = strlen(topic);
    memcpy(message, topic, start);
    memcpy(message + start, body, size);
    if (!HMAC(EVP_sha256(), key, KEY_BYTES, message, start + size, tag, NULL)) fail("HMAC", "failed");
}

static void pack_text(msgpack_packer *out, const char *text) {
    msgpack_pack_str(out, strlen(text));
    msgpack_pack_str_body(out, text, strlen(text));
}

static void pack_text_field(msgpack_packer *out, const char *name, const char *text) {
    pack_text(out, name);
    pack_text(out, text);
}

static void pack_count_field(msgpack_packer *out, const char *name, uint64_t count) {
    pack_text(out, name);
    msgpack_pack_uint64(out, count);
}

static void pack_report(const struct report *report, msgpack_sbuffer *body) {
    msgpack_packer out;
    msgpack_packer_init(&out, body, msgpack_sbuffer_write);
    msgpack_pack_map(&out, 8 + KINDS);
    pack_count_field(&out, "v", 1);
    pack_text_field(&out, "link", report->link);
    pack_text_field(&out, "run", report->run);
    pack_count_field(&out, "block", report->block);
    pack_text_field(&out, "party", report->party);
    pack_text_field(&out, "device", report->device);
    pack_count_field(&out, "pulses", report->pulses);
    pack_count_field(&out, "sifted", report->sifted);
    for (int kind = 0; kind < KINDS; kind++) {
        pack_text(&out, KIND[kind]);
        msgpack_pack_map(&out, INTENSITIES);
        for (int i = 0; i < INTENSITIES; i++)
            pack_count_field(&out, report->intensity[i], report->count[kind][i]);
    }
}

static int is_text(msgpack_object value, const char *text) {
    return value.type == MSGPACK_OBJECT_STR && value.via.str.size == strlen(text) &&
           memcmp(value.via.str.ptr, text, value.via.str.size) == 0;
}

static int is_count(msgpack_object value, uint64_t count) {
    return value.type == MSGPACK_OBJECT_POSITIVE_INTEGER && value.via.u64 == count;
}

/* Nil where there is no such field. */
static msgpack_object field(msgpack_object map, const char *name) {
    for (uint32_t i = 0; map.type == MSGPACK_OBJECT_MAP && i < map.via.map.size; i++)
        if (is_text(map.via.map.ptr[i].key, name)) return map.via.map.ptr[i].val;
    return (msgpack_object){.type = MSGPACK_OBJECT_NIL};
}

static int has_our_counts(msgpack_object counts, const struct report *report) {
    int same = is_count(field(counts, "pulses"), report->pulses) &&
               is_count(field(counts, "sifted"), report->sifted) &&
               field(counts, "ec_bits").type == MSGPACK_OBJECT_NIL;
    for (int kind = 0; kind < KINDS; kind++)
        for (int i = 0; i < INTENSITIES; i++)
            same &= is_count(field(field(counts, KIND[kind]), report->intensity[i]),
                             report->count[kind][i]);
    return same;
}

static void print_fields(FILE *out, msgpack_object decision, const char *first, const char *second) {
    fprintf(out, "%s=", first);
    msgpack_object_print(out, field(decision, first));
    fprintf(out, " %s=", second);
    msgpack_object_print(out, field(decision, second));
    fputc('\n', out);
}

/* An exit status, or KEEP_WAITING. */
static int judge(msgpack_object decision, const struct report *report) {
    msgpack_object status = field(decision, "status"), reason = field(decision, "reason");
    msgpack_object party = field(decision, "party");
    if (!is_text(field(decision, "run"), report->run) ||
        !is_count(field(decision, "block"), report->block) ||
        !(party.type == MSGPACK_OBJECT_NIL || is_text(party, report->party)))
        return KEEP_WAITING;
    if (is_text(status, "key")) {
        if (!has_our_counts(field(decision, "counts"), report) ||
            !is_text(field(decision, "device"), report->device)) {
            fputs("error: the key was decided on other counts or another device file\n", stderr);
            return 1;
        }
        print_fields(stdout, decision, "status", "key_bits");
        return 0;
    }
    if (is_text(status, "abort")) {
        print_fields(stdout, decision, "status", "reason");
        return 0;
    }
    print_fields(stderr, decision, "reason", "detail");
    int ends_resending = is_text(reason, "malformed") || is_text(reason, "device_mismatch") ||
                         is_text(reason, "block_reused");
    return ends_resending ? 1 : KEEP_WAITING;
}

/* Reads one whole message, however many frames it has. */
static int receive(void *socket, const char *topic, const struct report *report) {
    static char frame[4][MAX_BODY];
    int size[4], frames = 0, more = 1, result = KEEP_WAITING;
    for (size_t width = sizeof more; more; frames += frames < 4) {
        int slot = frames < 3 ? frames : 3;
        if ((size[slot] = zmq_recv(socket, frame[slot], MAX_BODY, 0)) < 0) return KEEP_WAITING;
        zmq_getsockopt(socket, ZMQ_RCVMORE, &more, &width);
    }
    unsigned char tag[SHA256_DIGEST_LENGTH];
    if (frames != 3 || size[0] != (int)strlen(topic) || size[1] > MAX_BODY || size[2] != sizeof tag)
        return KEEP_WAITING;
    make_tag(topic, frame[1], size[1], tag);
    if (CRYPTO_memcmp(tag, frame[2], sizeof tag) != 0) return KEEP_WAITING;

    msgpack_unpacked decision;
    msgpack_unpacked_init(&decision);
    if (msgpack_unpack_next(&decision, frame[1], size[1], NULL) == MSGPACK_UNPACK_SUCCESS)
        result = judge(decision.data, report);
    msgpack_unpacked_destroy(&decision);
    return result;
}

static void *connect_to(void *context, int type, const char *endpoint) {
    void *socket = zmq_socket(context, type);
    int linger = 0, wait_ms = 50;
    zmq_setsockopt(socket, ZMQ_LINGER, &linger, sizeof linger);
    zmq_setsockopt(socket, ZMQ_RCVTIMEO, &wait_ms, sizeof wait_ms);
    if (zmq_connect(socket, endpoint) != 0) fail(zmq_strerror(errno), endpoint);
    return socket;
}

int main(int argc, char **argv) {
    if (argc != 12 + 4 * INTENSITIES) fail("wrong arguments", "see the top of controller.c");
    struct report report = {.link = argv[5], .run = argv[6], .block = number(argv[7]),
                            .party = argv[8], .pulses = number(argv[10]), .sifted = number(argv[11])};
    for (int i = 0; i < INTENSITIES; i++) {
        report.intensity[i] = argv[12 + 4 * i];
        for (int kind = 0; kind < KINDS; kind++) report.count[kind][i] = number(argv[13 + 4 * i + kind]);
    }
    read_key(argv[3]);
    hash_device_file(argv[4], report.device);

    char report_topic[MAX_TOPIC], decision_topic[MAX_TOPIC];
    unsigned char tag[SHA256_DIGEST_LENGTH];
    msgpack_sbuffer body;
    msgpack_sbuffer_init(&body);
    pack_report(&report, &body);
    if (strlen(report.link) > 64 || body.size > MAX_BODY) fail("a name is too long", report.link);
    snprintf(report_topic, MAX_TOPIC, "report/%s/", report.link);
    snprintf(decision_topic, MAX_TOPIC, "decision/%s/", report.link);
    make_tag(report_topic, body.data, body.size, tag);

    void *context = zmq_ctx_new();
    void *reports = connect_to(context, ZMQ_PUB, argv[1]);
    void *decisions = connect_to(context, ZMQ_SUB, argv[2]);
    zmq_setsockopt(decisions, ZMQ_SUBSCRIBE, decision_topic, strlen(decision_topic));

    int result = KEEP_WAITING;
    for (double resend = 0, deadline = now() + number(argv[9]); result == KEEP_WAITING;) {
        if (now() > deadline) {
            fputs("error: no decision before the deadline\n", stderr);
            result = 1;
        } else if (now() >= resend) {
            zmq_send(reports, report_topic, strlen(report_topic), ZMQ_SNDMORE);
            zmq_send(reports, body.data, body.size, ZMQ_SNDMORE);
            zmq_send(reports, tag, sizeof tag, 0);
            resend = now() + 0.25;
        } else {
            result = receive(decisions, decision_topic, &report);
        }
    }
    msgpack_sbuffer_destroy(&body);
    zmq_close(reports);
    zmq_close(decisions);
    zmq_ctx_term(context);
    return result;
}
