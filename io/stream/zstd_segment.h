#pragma once

#include "io/stream/stream_codec.h"
#include "io/stream/zstd_framing.h"

namespace diskport::zstd {

// Decodes the blocks of a segment one by one, straight into its buffer.
class SegmentBlocks final : public SegmentDecoder {
 public:
  // REQUIRES: `history` and `out` outlive this object.
  SegmentBlocks(ConstBytes history, Bytes out);

  uint64_t decode_to(uint64_t length, ConstBytes input) override;
  // Decodes the next block, and returns its size. Returns nothing if it is wrong or does not fit.
  std::optional<uint64_t> add_block(ConstBytes stored);

 private:
  const Context context_{allocated(ZSTD_createDCtx())};
  ZSTD_outBuffer out_;
  size_t consumed_ = 0;  // of the input
  bool has_failed_ = false;
};

}  // namespace diskport::zstd
