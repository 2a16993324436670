/* A Modbus TCP device by libmodbus, on loopback. It has 300 entries in each table.
 * It prints its port, and answers each line on its standard input with a number:
 *
 *     set FUNCTION ADDRESS VALUE      get FUNCTION ADDRESS      drop      requests
 *     refuse FUNCTION ADDRESS CODE    answers requests that touch the address with an exception;
 *                                     code 0 ends that, and 255 gives no answer at all
 *     ask PORT ADDRESS                as a client, reads a float32 from input registers there */

#include <arpa/inet.h>
#include <modbus/modbus.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

enum { SIZE = 300, MOST = 16 };
static struct pollfd watched[MOST];
static int count = 2, requests, refused[3];

static double obey(const char *line, modbus_mapping_t *tables)
{
    char word[16];
    int n[3] = {0};
    sscanf(line, "%15s %d %d %d", word, n, n + 1, n + 2);
    uint8_t *bits = n[0] == 1 ? tables->tab_bits : tables->tab_input_bits;
    uint16_t *words = n[0] == 3 ? tables->tab_registers : tables->tab_input_registers;
    if (!strcmp(word, "set")) return n[0] < 3 ? (bits[n[1]] = n[2]) : (words[n[1]] = n[2]);
    if (!strcmp(word, "get")) return n[0] < 3 ? bits[n[1]] : words[n[1]];
    if (!strcmp(word, "refuse")) memcpy(refused, n, sizeof n);
    while (!strcmp(word, "drop") && count > 2) close(watched[--count].fd);
    if (strcmp(word, "ask")) return requests;
    modbus_t *client = modbus_new_tcp("127.0.0.1", n[0]);
    uint16_t pair[2] = {0};
    modbus_set_slave(client, 1), modbus_set_response_timeout(client, 30, 0), modbus_connect(client);
    modbus_read_input_registers(client, n[1], 2, pair);
    modbus_close(client), modbus_free(client);
    union { uint32_t bits; float value; } both = {(uint32_t)pair[0] << 16 | pair[1]};
    return both.value;
}

int main(void)
{
    modbus_t *server = modbus_new_tcp("127.0.0.1", 0);
    modbus_mapping_t *tables = modbus_mapping_new(SIZE, SIZE, SIZE, SIZE);
    struct sockaddr_in place;
    socklen_t size = sizeof place;
    uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
    char line[99];
    watched[0].events = watched[1].events = POLLIN, watched[1].fd = modbus_tcp_listen(server, MOST);
    getsockname(watched[1].fd, (struct sockaddr *)&place, &size);
    printf("%d\n", ntohs(place.sin_port));
    while (fflush(stdout), poll(watched, count, -1) > 0) {
        if (watched[0].revents) {
            if (!fgets(line, sizeof line, stdin)) return 0;
            printf("%.9g\n", obey(line, tables));
        } else if (watched[1].revents && count < MOST) {
            watched[count++] = (struct pollfd){accept(watched[1].fd, 0, 0), POLLIN, 0};
        } else for (int k = count - 1; k >= 2; k--) {
            if (!watched[k].revents) continue;
            modbus_set_socket(server, watched[k].fd);
            const int length = modbus_receive(server, request), function = request[7];
            const int first = request[8] << 8 | request[9];
            const int many = function == 5 || function == 6 ? 1 : request[10] << 8 | request[11];
            const int hit = refused[2] && function == refused[0] && first <= refused[1] && refused[1] < first + many;
            requests++;
            if (length < 0) close(watched[k].fd), watched[k] = watched[--count];
            else if (request[6] != 1 && request[6] != 7) modbus_reply_exception(server, request, 11);
            else if (!hit) modbus_reply(server, request, length, tables);
            else if (refused[2] != 255) modbus_reply_exception(server, request, refused[2]);
        }
    }
    return 1;
}
