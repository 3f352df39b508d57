# A DOS program that uses IPX as a game does. It broadcasts "hello" on Doom's socket, and then
# returns each packet on that socket to its sender.

        .intel_syntax noprefix
        .code16

        .equ SOCKET, 0x9c86             # 0x869c, in network byte order
        .equ OPEN_SOCKET, 0             # The functions of the IPX driver
        .equ SEND, 3
        .equ LISTEN, 4
        .equ IN_USE, 8                  # Offsets in an event control block (ECB)
        .equ FRAGMENT_SEGMENT, 38
        .equ FRAGMENT_SIZE, 40
        .equ LENGTH, 2                  # Offsets in an IPX header
        .equ DESTINATION, 6
        .equ SOURCE, 18
        .equ ADDRESS_LEN, 12
        .equ MAX_PACKET, 576

        .global _start
_start: mov ax, 0x7a00                  # Gets the driver's entry point in ES:DI.
        int 0x2f
        mov [driver], di
        mov [driver + 2], es
        push cs
        pop es
        mov [send_ecb + FRAGMENT_SEGMENT], cs
        mov [listen_ecb + FRAGMENT_SEGMENT], cs
        mov bx, OPEN_SOCKET
        mov dx, SOCKET
        xor al, al
        call dword ptr [driver]

        # Listen before sending, so that no answer can come too early.
next:   mov bx, LISTEN
        mov si, offset listen_ecb
        call dword ptr [driver]
        mov bx, SEND
        mov si, offset send_ecb
        call dword ptr [driver]
idle:   hlt
        cmp byte ptr [listen_ecb + IN_USE], 0
        jne idle

        mov cx, [received + LENGTH]
        xchg cl, ch
        mov [send_ecb + FRAGMENT_SIZE], cx
        mov si, offset received
        mov di, offset packet
        rep movsb
        mov si, offset received + SOURCE
        mov di, offset packet + DESTINATION
        mov cx, ADDRESS_LEN
        rep movsb
        jmp next

        .macro ecb buffer, len
        .fill 10                        # The link, the callback, and two status bytes
        .word SOCKET
        .fill 22                        # The driver's workspace, and the next hop
        .word 1, \buffer, 0, \len       # One fragment
        .endm

driver: .long 0
send_ecb:
        ecb packet, 35
listen_ecb:
        ecb received, MAX_PACKET

packet: .fill DESTINATION + 4           # To network 0,
        .fill 6, 1, 0xff                # and every node.
        .word SOCKET
        .fill ADDRESS_LEN               # The driver fills in the source.
        .ascii "hello"
        .fill MAX_PACKET
received:
        .fill MAX_PACKET
