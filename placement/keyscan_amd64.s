//go:build !purego

#include "textflag.h"

// EACH_BYTE repeats a 32-bit pattern over a vector.
#define EACH_BYTE(pattern, vector) \
	MOVL   $pattern, AX \
	MOVL   AX, vector   \
	PSHUFD $0, vector, vector

// DECODE turns the 16 digits in X0 into 8 bytes in AX. It sets bits in the bytes
// of X7 at which there was no hex digit.
#define DECODE \
	MOVO     X0, X1  \
	PSUBB    X8, X0  \ // 0 to 9 for a digit
	POR      X9, X1  \
	PSUBB    X10, X1 \ // 0 to 5 for a letter
	MOVO     X0, X2  \
	MOVO     X1, X3  \
	PSUBUSB  X11, X2 \
	PSUBUSB  X12, X3 \
	PMINUB   X3, X2  \ // 0 for either
	POR      X2, X7  \
	PADDB    X13, X1 \
	PMINUB   X1, X0  \ // each digit's value
	MOVO     X0, X1  \
	PSLLW    $12, X1 \
	POR      X1, X0  \
	PSRLW    $8, X0  \ // each pair's value
	PACKUSWB X0, X0  \
	MOVQ     X0, AX

// STORE writes AX one byte along, after the byte in DX, and leaves its last in DX.
#define STORE \
	MOVQ AX, BX   \
	SHLQ $8, AX   \
	ORQ  DX, AX   \
	MOVQ AX, (DI) \
	SHRQ $56, BX  \
	MOVQ BX, DX

// func decodeDigest(b *digestBuffer, text string) bool
TEXT ·decodeDigest(SB), NOSPLIT, $0-25
	MOVQ b+0(FP), DI
	MOVQ text_base+8(FP), SI
	MOVQ text_len+16(FP), CX
	EACH_BYTE(0x30303030, X8)
	EACH_BYTE(0x20202020, X9)
	EACH_BYTE(0x61616161, X10)
	EACH_BYTE(0x09090909, X11)
	EACH_BYTE(0x05050505, X12)
	EACH_BYTE(0x0a0a0a0a, X13)
	PXOR X7, X7
	XORL DX, DX // the digest's mark

sixteen:
	MOVOU (SI), X0
	DECODE
	STORE
	ADDQ  $16, SI
	ADDQ  $8, DI
	SUBQ  $16, CX
	CMPQ  CX, $16
	JAE   sixteen

	MOVQ       DX, (DI)
	TESTQ      CX, CX
	JZ         done
	MOVQ       (SI), X0 // the last 8 of 40 digits
	PUNPCKLQDQ X0, X0
	DECODE
	STORE

done:
	PXOR     X0, X0
	PCMPEQB  X0, X7
	PMOVMSKB X7, AX
	CMPL     AX, $0xffff
	SETEQ    ret+24(FP)
	RET
