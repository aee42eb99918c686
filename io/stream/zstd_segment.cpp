#include "io/stream/zstd_segment.h"

#include "io/base/byte_reader.h"

namespace diskport::zstd {
namespace {

// This is ZSTD_d_stableOutBuffer, with which the output serves as the window. A libzstd that
// refuses it gives the same bytes, through a window of its own.
constexpr ZSTD_dParameter kStableOutput = ZSTD_d_experimentalParam2;

}  // namespace

SegmentBlocks::SegmentBlocks(ConstBytes history, Bytes out) : out_{out.data(), out.size(), 0} {
  ZSTD_DCtx_setParameter(context_.get(), kStableOutput, 1);
  enter_frame(*context_, history, out);
}

std::optional<uint64_t> SegmentBlocks::add_block(ConstBytes stored) {
  const size_t start = out_.pos;
  ZSTD_inBuffer in{stored.data(), stored.size(), 0};
  if (ZSTD_isError(ZSTD_decompressStream(context_.get(), &out_, &in)) != 0 || in.pos != in.size)
    return std::nullopt;
  return out_.pos - start;
}

uint64_t SegmentBlocks::decode_to(uint64_t length, ConstBytes input) {
  while (out_.pos < length && !has_failed_) {
    const ConstBytes rest = input.subspan(consumed_);
    const uint64_t size = ByteReader(rest).take<BlockHeader>().stored_size();
    has_failed_ = size > rest.size() || !add_block(rest.first(size));
    consumed_ += size;
  }
  return has_failed_ ? 0 : out_.pos;
}

}  // namespace diskport::zstd
