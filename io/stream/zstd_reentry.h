// Getting back into a zstd stream behind damage.
#pragma once

#include "io/file/file_cursor.h"
#include "io/stream/convergence_check.h"
#include "io/stream/zstd_framing.h"

namespace diskport::zstd {

enum class SyncPoint : uint8_t { kNone, kFrame, kBlock };

// Moves on to the next frame or block.
Task<SyncPoint> find_sync_point(FileCursor& input);
// Moves from a block past the last of its frame, or up to one that is not plausible.
Task<> skip_blocks(FileCursor& input);

// Decodes blocks from the middle of a frame.
class BlockDecoder {
 public:
  // `history` must stay as it is while blocks are decoded.
  void start_after(ConstBytes history);
  // Valid until the next call. Nothing if the block needs more than it was given.
  std::optional<ConstBytes> decode(ConstBytes block);

 private:
  Context context_{allocated(ZSTD_createDCtx())};
  Buffer decoded_{kMaxBlockSize};
};

// Tells when a frame that was entered midway no longer depends on what came before.
class WindowRecovery {
 public:
  WindowRecovery();

  // Starts anew, and makes `context` take blocks that refer to bytes which it has not seen.
  void start(ZSTD_DCtx& context, uint64_t window);
  // Takes each block, and what the context has made of it. False if it cannot go on from there.
  bool add_block(ConstBytes block, ConstBytes decoded);
  // Whether the context's window is right. From then on, so is all that follow() accepts.
  bool has_converged() const;

 private:
  struct Trial {
    ByteVector history;
    BlockDecoder decoder;
  };

  Trial first_;
  Trial second_;
  ConvergenceCheck convergence_;
  uint64_t window_ = 0;
  uint64_t decoded_size_ = 0;
};

}  // namespace diskport::zstd
