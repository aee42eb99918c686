#pragma once

#include <zlib.h>

#include <new>

#include "io/base/bytes.h"

namespace diskport {

// Owns a zlib decompression stream. `framing` is kRaw or kGzip.
class Inflater : public z_stream {
 public:
  static constexpr int kRaw = -MAX_WBITS;
  static constexpr int kGzip = MAX_WBITS + 16;

  explicit Inflater(int framing) : z_stream() {
    if (inflateInit2(this, framing) != Z_OK) throw std::bad_alloc();
  }
  Inflater(const Inflater&) = delete;
  Inflater& operator=(const Inflater&) = delete;
  ~Inflater() { inflateEnd(this); }

  // Prepares to decode a raw deflate block that follows `history`. The block starts in the last
  // `bits` bits of the first byte of `in`, or at the start of that byte if `bits` is 0. Returns the
  // rest of `in`, to be passed to run() or fill().
  ConstBytes start_midway(ConstBytes in, int bits, ConstBytes history) {
    inflateReset2(this, kRaw);
    if (!history.empty())
      inflateSetDictionary(this, history.data(), static_cast<uInt>(history.size()));
    if (bits == 0 || in.empty()) return in;
    inflatePrime(this, bits, in[0] >> (8 - bits));
    return in.subspan(1);
  }

  // Returns zlib's status. avail_in and avail_out say what is left.
  int run(ConstBytes in, Bytes out, int flush) {
    next_in = in.data();
    avail_in = static_cast<uInt>(in.size());
    next_out = out.data();
    avail_out = static_cast<uInt>(out.size());
    const int status = inflate(this, flush);
    if (status == Z_MEM_ERROR) throw std::bad_alloc();
    return status;
  }

  // Decodes `in` into `out`, and returns whether that has filled `out`.
  bool fill(ConstBytes in, Bytes out) {
    run(in, out, Z_FINISH);
    return avail_out == 0;
  }
};

}  // namespace diskport
