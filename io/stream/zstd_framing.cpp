#include "io/stream/zstd_framing.h"

#include "io/base/byte_reader.h"

namespace diskport::zstd {
namespace {

// Bits of the Frame_Header_Descriptor (RFC 8878, section 3.1.1.1.1).
constexpr uint8_t kSingleSegmentFlag = 0x20;
constexpr uint8_t kChecksumFlag = 0x04;

uint64_t take_number(ByteReader& reader, size_t width) {
  Le64 value{};
  copy_bytes(reader.take(width), writable_bytes_of(value));
  return value;
}

}  // namespace

std::optional<FrameHeader> FrameHeader::parse(ConstBytes bytes) {
  ByteReader reader(bytes);
  reader.take<Le32>();
  const auto flags = reader.take<uint8_t>();
  const bool is_single_segment = (flags & kSingleSegmentFlag) != 0;
  FrameHeader header;
  header.has_checksum = (flags & kChecksumFlag) != 0;
  if (!is_single_segment) {
    const auto descriptor = reader.take<uint8_t>();
    const uint64_t base = kKiB << (descriptor >> 3);
    header.window = base + (base / 8 * (descriptor & 7));
  }
  // The lowest two bits of `flags` give the width of the dictionary ID: 0, 1, 2 or 4 bytes. The
  // highest two give that of the content size, whose two-byte form counts from 256.
  header.needs_dictionary = take_number(reader, (size_t{1} << (flags & 3)) / 2) != 0;
  const size_t size_width = (flags >> 6) == 0 && !is_single_segment ? 0 : size_t{1} << (flags >> 6);
  header.content_size = take_number(reader, size_width) + (size_width == 2 ? 256 : 0);
  if (is_single_segment) header.window = header.content_size;
  header.size = bytes.size() - reader.remaining();
  return reader.ok() ? std::optional(header) : std::nullopt;
}

// The header is valid, so this can fail only for lack of memory.
void enter_frame(ZSTD_DCtx& context, ConstBytes history, Bytes out) {
  ZSTD_DCtx_reset(&context, ZSTD_reset_session_only);
  uint8_t nowhere = 0;
  ZSTD_inBuffer in{kMadeUpFrameHeader.data(), kMadeUpFrameHeader.size(), 0};
  ZSTD_outBuffer room{out.empty() ? &nowhere : out.data(), out.size(), 0};
  if (ZSTD_isError(ZSTD_DCtx_refPrefix(&context, history.data(), history.size())) != 0 ||
      ZSTD_isError(ZSTD_decompressStream(&context, &room, &in)) != 0) {
    throw std::bad_alloc();
  }
}

}  // namespace diskport::zstd
