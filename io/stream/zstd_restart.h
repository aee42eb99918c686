// Indexing a zstd frame with only one pass of the decoder.
//
// Instead of testing each probable start of a job with a second decoder, the only decoder restarts
// there with nothing but the history. If the guess is wrong, that nearly always fails, and the
// context from before takes over again. But it can also give wrong bytes without failing, because
// the last three match offsets are lost. The frame's checksum shows at the end whether it has.
#pragma once

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "io/stream/zstd_framing.h"

namespace diskport::zstd {

// Serves one frame.
// REQUIRES: a restarted context is reset before it is used after this object has been destroyed.
class JobRestarter {
 public:
  JobRestarter() { XXH64_reset(&output_.hash, 0); }
  // Takes all the output of the frame, in order.
  void add_output(ConstBytes decoded);
  // Whether the caller's context has left the real frame for a made-up one.
  bool has_restarted() const { return restarts_ != 0; }
  // Whether the output has the size, if `frame` declares one, and the checksum that it should.
  bool confirms(const FrameHeader& frame, uint32_t checksum) const;

  // Swaps `context` for one that knows only `history`.
  void restart(Context& context, ConstBytes history);
  // Gives `context` back as it was before the last restart, and forgets the output since then.
  // REQUIRES: it is called at most once for each restart.
  void undo_restart(Context& context);

 private:
  struct Output {
    XXH64_state_t hash;
    uint64_t size;
  };

  Output output_{};
  Output output_at_restart_{};
  uint64_t restarts_ = 0;
  Context previous_;
  // Each context refers to the history with which it was started.
  ByteVector history_;
  ByteVector previous_history_;
};

}  // namespace diskport::zstd
