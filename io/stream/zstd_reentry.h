// Resuming a zstd stream after damage.
//
// A backup is usually a single frame, so waiting for the next frame would lose all the rest.
// Decoding can resume in the middle of a frame in three steps:
// 1. find_sync_point() searches for the start of a block.
// 2. Blocks are decoded from there with a made-up history, because the real one is lost. Their
//    output may be wrong, and is discarded.
// 3. WindowRecovery detects when a whole window of output no longer depends on the made-up history.
//    Later blocks can refer only to that window, so their output is correct.
//
// zstd_codec.cpp explains the jobs into which the encoder divides a frame.
#pragma once

#include "io/file/file_cursor.h"
#include "io/stream/convergence_check.h"
#include "io/stream/zstd_framing.h"

namespace diskport::zstd {

enum class SyncPoint : uint8_t { kNone, kFrame, kBlock };

// Advances to the next place where a frame or a block seems to start, and returns which it is.
// Returns kNone at the end of the file.
Task<SyncPoint> find_sync_point(FileCursor& input);
// Advances from the start of a block to the end of its frame's last block, without decoding. It
// stops early at a header that is not plausible.
Task<> skip_blocks(FileCursor& input);

// Decodes blocks from the middle of a frame.
class BlockDecoder {
 public:
  // Starts afresh, as if `history` had just been decoded.
  // REQUIRES: `history` stays unchanged for as long as blocks are decoded.
  void start_after(ConstBytes history);
  // Returns the block's output, which is valid until the next call. Returns nothing if the block is
  // corrupt, or needs history or entropy tables that this decoder has not seen.
  // REQUIRES: start_after() has been called.
  std::optional<ConstBytes> decode(ConstBytes block);

 private:
  Context context_{allocated(ZSTD_createDCtx())};
  Buffer decoded_{kMaxBlockSize};
};

// Detects when the output of a frame that was entered midway no longer depends on the lost history.
// It runs two trial decoders alongside the caller's, and compares them with a ConvergenceCheck.
class WindowRecovery {
 public:
  WindowRecovery();

  // Starts afresh, and gives the caller's `context` a made-up history so that it accepts blocks
  // which refer to lost bytes. `window` is how far back a block may refer.
  // REQUIRES: this object outlives the use of that history by `context`.
  void start(ZSTD_DCtx& context, uint64_t window);
  // Takes the next block, and what the caller's context has decoded it to. Returns false if the
  // block needs something that is lost, in which case decoding cannot go on from here.
  bool add_block(ConstBytes block, ConstBytes decoded);
  // Whether the last window of the context's output is correct. Once it is, so is the output of
  // every block that add_block() accepts.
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
  uint64_t decoded_size_ = 0;  // from start() until convergence
};

}  // namespace diskport::zstd
