SECTIONS {
    . = 0;
    .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) }
    . = 0x20000000;
    .bss : { zeroed_first = .; *(.bss*) *(COMMON) zeroed_end = .; }
    stack_top = 0x20040000;
}
