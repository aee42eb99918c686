// The headers of zstd's frames and blocks, as RFC 8878 defines them.
#pragma once

#include <zstd.h>

#include <array>
#include <optional>

#include "io/base/bytes.h"
#include "io/base/c_handle.h"
#include "io/base/endian.h"

namespace diskport::zstd {

using Context = CHandle<ZSTD_DCtx, ZSTD_freeDCtx>;

inline constexpr uint64_t kMaxBlockSize = 128 * kKiB;
inline constexpr uint64_t kMaxFrameHeaderSize = 18;
// A frame header to put before blocks from the middle of a frame, so that libzstd accepts them. It
// declares an 8 MiB window (2^(10 + 13) bytes), no content size and no checksum.
inline constexpr std::array<uint8_t, 6> kMadeUpFrameHeader{0x28, 0xb5, 0x2f, 0xfd, 0, 13 << 3};

struct BlockHeader {
  enum Type : uint8_t { kRaw, kRle, kCompressed, kReserved };

  bool is_last() const { return (bits & 1) != 0; }
  Type type() const { return static_cast<Type>((bits >> 1) & 3); }
  uint64_t size() const { return bits >> 3; }
  // Returns the bytes that the block takes in the file, including this header.
  uint64_t stored_size() const { return sizeof bits + (type() == kRle ? 1 : size()); }

  boost::endian::little_uint24_t bits;
};

struct FrameHeader {
  // Returns nothing if the header is cut short. It does not check the magic number.
  static std::optional<FrameHeader> parse(ConstBytes bytes);

  uint64_t size = 0;  // of the header
  uint64_t window = 0;
  uint64_t content_size = 0;  // 0 if it is not given
  bool has_checksum = false;
  bool needs_dictionary = false;
};

// Puts `context` into the state of having decoded a frame header and `history`. `out` is needed
// only by a context that decodes into one fixed buffer.
// REQUIRES: `history` stays unchanged for as long as blocks are decoded.
void enter_frame(ZSTD_DCtx& context, ConstBytes history, Bytes out = {});

}  // namespace diskport::zstd
