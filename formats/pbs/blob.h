// Each chunk, the manifest and each configuration file is stored as a blob: a header, and data that
// may be compressed and then encrypted.
#pragma once

#include "formats/pbs/key.h"
#include "io/base/buffer.h"
#include "io/base/error.h"

namespace diskport::pbs {

// Its message completes a sentence about the blob, such as "fails its CRC".
struct BadBlob : Damage {
  using Damage::Damage;
};

bool is_blob(ConstBytes head);

// Puts the blob's content at the start of `out`, and returns its size. With a key the blob must be
// encrypted, and without one it must not be. It overwrites `stored`, and throws BadBlob.
size_t decode_blob(Bytes stored, const Key* key, Bytes out);

}  // namespace diskport::pbs
