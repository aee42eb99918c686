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

uint64_t SegmentBlocks::decode_to(uint64_t length, ConstBytes input) {
  while (out_.pos < length && !has_failed_) {
    ByteReader reader(input.subspan(consumed_));
    const auto header = reader.take<BlockHeader>();
    reader.take(header.stored_size() - sizeof header);
    ZSTD_inBuffer block{input.data() + consumed_, header.stored_size(), 0};
    has_failed_ = !reader.ok() ||
                  ZSTD_isError(ZSTD_decompressStream(context_.get(), &out_, &block)) != 0 ||
                  block.pos != block.size;
    consumed_ += block.pos;
  }
  return has_failed_ ? 0 : out_.pos;
}

}  // namespace diskport::zstd
