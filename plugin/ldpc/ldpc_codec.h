/* What the object coders need of an LDPC codec beyond the block interface: its symbol groups. */
#ifndef LACUNA_LDPC_CODEC_H
#define LACUNA_LDPC_CODEC_H

#include "plugin/block/codec.h"
#include "plugin/ldpc/matrix.h"

const struct ldpc_matrix *ldpc_codec_matrix(const struct lacuna_codec *codec);

#endif
