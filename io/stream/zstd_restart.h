// Indexing a zstd frame with only one pass of the decoder.
//
// Instead of testing each probable start of a job with a second decoder, the segment is decoded
// just as it will be when it is served, with nothing but its history. If the guess is wrong, that
// nearly always fails, and the decoder of the whole frame has to catch up. But it can also give
// wrong bytes without failing, because the last three match offsets are lost. The frame's checksum
// shows at the end whether it has.
#pragma once

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "io/base/offset.h"
#include "io/stream/zstd_framing.h"

namespace diskport::zstd {

// Verifies the output of one frame, which libzstd cannot do unless one context has seen all of it.
class FrameCheck {
 public:
  FrameCheck() { XXH64_reset(&hash_, 0); }

  void add(ConstBytes decoded) {
    XXH64_update(&hash_, decoded.data(), decoded.size());
    size_ += decoded.size();
  }
  // Whether the output has this checksum, and the size that `frame` declares, if it declares one.
  bool confirms(const FrameHeader& frame, uint32_t checksum) const {
    return (frame.content_size == 0 || frame.content_size == size_) &&
           static_cast<uint32_t>(XXH64_digest(&hash_)) == checksum;
  }

 private:
  XXH64_state_t hash_{};
  uint64_t size_ = 0;
};

// The state of a frame in which guesses are made.
struct Guesses {
  FrameCheck check;
  bool has_restarted = false;
  // If the last segment was a restart, which the frame's decoder has not seen, this is its start.
  std::optional<HostOffset> skipped_from;
  // The history of the last restart. The frame's decoder refers to it once it has caught up.
  ByteVector history;
};

}  // namespace diskport::zstd
