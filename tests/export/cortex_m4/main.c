/* Steps an exported controller on a bare Cortex-M4, QEMU's mps2-an386. rows.h has its arguments.
 * It prints words in hexadecimal: the ticks of a known loop, then each step's commands and ticks. */

#include <stddef.h>
#include <stdint.h>

#include "made.h"
#include "rows.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define TICKS REGISTER(0xE000E018)

extern char zeroed_first[], zeroed_end[], stack_top[];

void *memset(void *to, int value, size_t count)
{
    for (volatile char *each = to; count--;) *each++ = (char)value;
    return to;
}

void *memmove(void *to, const void *from, size_t count)
{
    volatile char *into = to;
    const char *own = from;
    for (size_t k = 0; k < count; k++) {
        const size_t at = to < from ? k : count - 1 - k;
        into[at] = own[at];
    }
    return to;
}

void *memcpy(void *to, const void *from, size_t count) { return memmove(to, from, count); }

static void semihost(uint32_t request, const void *argument)
{
    __asm__ volatile("mov r0, %0\n mov r1, %1\n bkpt 0xAB" : : "r"(request), "r"(argument) : "r0", "r1", "memory");
}

static void print(uint32_t word)
{
    char text[10] = {[8] = '\n'};
    for (int k = 0; k < 8; k++) text[k] = "0123456789abcdef"[word >> (28 - 4 * k) & 15];
    semihost(4, text);
}

static __attribute__((noinline)) void run(void)
{
    static made_state controller;
    uint32_t before = TICKS, left = 100000;
    __asm__ volatile("1: subs %0, #1\n bne 1b" : "+r"(left) : : "cc");
    print((before - TICKS) & 0xFFFFFF);
    made_reset(&controller, first_u, rows[0], 1);
    for (size_t k = 0; k < sizeof rows / sizeof rows[0]; k++) {
        const float *y = rows[k], *y_ref = y + MADE_OUTPUTS, *u_ref = y_ref + MADE_OUTPUTS;
        union { float value[MADE_INPUTS]; uint32_t bits[MADE_INPUTS]; } u;
        before = TICKS;
        made_step(&controller, y, y_ref, u_ref, u_ref + MADE_INPUTS, u.value);
        const uint32_t ticks = (before - TICKS) & 0xFFFFFF;
        for (int i = 0; i < MADE_INPUTS; i++) print(u.bits[i]);
        print(ticks);
    }
}

void start(void)
{
    REGISTER(0xE000ED88) |= 15u << 20; /* the floating-point unit */
    __asm__ volatile("dsb\n isb");
    memset(zeroed_first, 0, (size_t)(zeroed_end - zeroed_first));
    REGISTER(0xE000E014) = 0xFFFFFF, REGISTER(0xE000E010) = 5; /* SysTick counts down the clock */
    while (!TICKS) {}
    run();
    semihost(0x18, (void *)0x20026); /* exit */
}

__attribute__((section(".vectors"), used)) static const struct { void *stack; void (*reset)(void); } vectors = {stack_top, start};
