// Getting back into a zstd stream behind damage.
#pragma once

#include "io/file_cursor.h"
#include "io/stream/agreement.h"
#include "io/stream/zstd_framing.h"

namespace diskport::zstd {

enum class Entrance : uint8_t { kNone, kFrame, kBlock };

// Moves on to the next frame, or with `blocks_too` to a block if that comes first.
Task<Entrance> find_entrance(FileCursor& input, bool blocks_too);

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
class LostPast {
 public:
  LostPast();

  // Starts anew, and makes `context` take blocks that refer to bytes which it has not seen.
  void stand_in(ZSTD_DCtx& context);
  // Takes each block that the context has decoded. False if that was by chance.
  bool follow(ConstBytes block);
  // Whether the context's last `window` bytes, and so all that follow, are right.
  bool is_out_of_reach(uint64_t window) const;

 private:
  struct Guess {
    ByteVector past;
    BlockDecoder decoder;
  };

  Guess one_;
  Guess other_;
  Agreement agreement_;
  uint64_t followed_ = 0;
};

}  // namespace diskport::zstd
