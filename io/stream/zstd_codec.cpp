// Seeking in zstd streams.
//
// The zstd program writes a single frame, which in general can be decoded only from its start. But
// it compresses its input in separate jobs, of at most 8 MiB at the usual levels. Each job starts
// with fresh entropy tables, and refers only to its own data and to the 256 KiB before it. libzstd
// can therefore restart at a job, if it is given a made-up frame header and that history.
//
// Nothing in the stream marks a job, and the format promises none of this. So the decoder ends a
// segment where a job probably ends, and tests that as zstd_restart.h describes, or leaves the test
// to the indexer. A wrong guess makes the index larger, but never gives wrong bytes.
#include <zstd_errors.h>

#include "io/base/assert.h"
#include "io/base/byte_reader.h"
#include "io/base/error.h"
#include "io/stream/stream_codec.h"
#include "io/stream/zstd_framing.h"
#include "io/stream/zstd_reentry.h"
#include "io/stream/zstd_restart.h"

namespace diskport {
namespace zstd {
namespace {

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

// This is ZSTD_d_stableOutBuffer, with which the output serves as the window. A libzstd that
// refuses it gives the same bytes, through a window of its own.
constexpr ZSTD_dParameter kStableOutput = ZSTD_d_experimentalParam2;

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

constexpr uint64_t kMaxWindow = 128 * kMiB;
constexpr uint64_t kJobHistory = 256 * kKiB;
// With a larger window than this, a job refers to more than kJobHistory, so it is no seek point.
constexpr uint64_t kMaxWindowWithJobs = 2 * kMiB;
// Zeros parse as empty raw blocks, so more than this many in a row count as corruption.
constexpr size_t kMaxEmptyBlocks = 64;
// Segments that must be stored in the index can end anywhere, and small ones are quicker to read.
constexpr uint64_t kUnreachableSegmentSize = 2 * kMiB;
// Every block of a job but its last decodes to a multiple of this.
constexpr uint64_t kBlockSizeUnit = 8 * kKiB;
// A frame's content size is capped at this, so that positions cannot overflow.
constexpr uint64_t kMaxDeclaredSize = uint64_t{1} << 60;

bool is_skippable(uint32_t magic) {
  return (magic & ZSTD_MAGIC_SKIPPABLE_MASK) == ZSTD_MAGIC_SKIPPABLE_START;
}

// Feeds libzstd one block at a time, in order to see where blocks end. A segment consists of whole
// blocks of one frame.
class Decoder final : public StreamDecoder {
 public:
  using StreamDecoder::StreamDecoder;

  bool has_unproven_guess() const override { return guesses_ && guesses_->has_restarted; }

 private:
  struct Block {
    uint64_t size = 0;
    HostOffset input_start;
    HostOffset input_end;
    bool is_last = false;
  };

  // The decoders that run alongside context_ in a frame that was entered midway, after damage.
  struct Reentry {
    // Detects when the output of context_ is correct again.
    WindowRecovery recovery;
    // Full-size jobs are normally found by counting from the frame's start, which is lost here. So
    // this decodes each segment from its history alone, and the segment ends with the first block
    // that fails. Segments that start within a job thus stay short, until one starts with a job.
    BlockDecoder trial_decoder;
  };

  Task<> fill(Segment& segment) override {
    if (!frame_) co_await begin_frame(segment.start);
    if (!frame_) co_return;
    const bool has_jobs = frame_->window <= kMaxWindowWithJobs;
    if (is_at_frame_start_) history_.clear();
    // Even the start of a frame needs a trial, because decode() has another window, and so may make
    // something else of an invalid block.
    segment.kind = has_jobs || is_at_frame_start_ ? Segment::kMayRestart : Segment::kUnreachable;
    segment.history = history_;
    segment.input_start = segment.input_end = spilled_ ? spilled_->input_start : input().position();
    if (is_midway_) reentry_->trial_decoder.start_after(history_);
    // A spilled block has been decoded already, so it is too late to restart before it.
    bool is_filled = false;
    if (guesses_ && !is_at_frame_start_ && !spilled_) is_filled = co_await try_restart(segment);
    if (!is_filled && !has_ended()) co_await add_blocks(segment, has_jobs);
    // This comes last, because trial_decoder refers to history_ while the segment is decoded.
    if (has_jobs) extend_history(history_, segment.bytes(), kJobHistory);
  }

  // Fills the segment as the start of a job. If that fails, it returns false and leaves the
  // segment empty and kUnreachable.
  Task<bool> try_restart(Segment& segment) {
    const FrameCheck check_before = guesses_->check;
    const std::optional<Block> last = co_await add_blocks_from_history(segment);
    if (last) {
      segment.kind = Segment::kRestartable;
      guesses_->has_restarted = true;
      guesses_->skipped_from = segment.input_start;
      guesses_->history = history_;
      if (last->is_last) co_await end_frame();
      co_return true;
    }
    segment.kind = Segment::kUnreachable;
    segment.size = 0;
    segment.input_end = segment.input_start;
    guesses_->check = check_before;
    co_await catch_up_to(segment.input_start);
    co_return false;
  }

  // Returns the segment's last block, or nothing if anything is unusual.
  Task<std::optional<Block>> add_blocks_from_history(Segment& segment) {
    SegmentBlocks blocks(history_, segment.room());
    for (;;) {
      ConstBytes stored = co_await input().peek(sizeof(BlockHeader));
      const auto header = ByteReader(stored).take<BlockHeader>();
      stored = co_await input().peek(header.stored_size());
      if (stored.size() < header.stored_size()) co_return std::nullopt;
      const std::optional<uint64_t> size = blocks.add_block(stored.first(header.stored_size()));
      if (!size || (*size == 0 && !header.is_last())) co_return std::nullopt;
      input().advance(header.stored_size());
      const Block block{*size, segment.input_end, input().position(), header.is_last()};
      append_block(segment, block);
      if (block.is_last || should_end(segment, block, true)) co_return block;
    }
  }

  // Goes back to `position`, and has context_ decode the segment before it if that was skipped.
  Task<> catch_up_to(HostOffset position) {
    const std::optional<HostOffset> skipped_from =
        std::exchange(guesses_->skipped_from, std::nullopt);
    if (skipped_from) enter_frame(*context_, guesses_->history);
    input().rewind_to(skipped_from.value_or(position));
    while (input().position() < position && !has_ended()) co_await decode_block(spill_.bytes());
  }

  // REQUIRES: the block's bytes are at the start of the segment's room.
  void append_block(Segment& segment, const Block& block) {
    if (guesses_) guesses_->check.add(segment.room().first(block.size));
    segment.size += block.size;
    segment.input_end = block.input_end;
  }

  Task<> add_blocks(Segment& segment, bool has_jobs) {
    for (bool more = true; more;) {
      const std::optional<Block> block = co_await next_block(segment);
      if (!block) break;
      append_block(segment, *block);
      is_at_frame_start_ = false;
      if (block->is_last) co_await end_frame();
      more = !block->is_last && !should_end(segment, *block, has_jobs);
      if (more && is_midway_) more = co_await decodes_from_history(*block);
    }
  }

  // Whether the segment ends after `block`. A full-size job ends just as the segment is full.
  bool should_end(const Segment& segment, const Block& block, bool has_jobs) const {
    if (is_peeking() || segment.room().empty() ||
        segment.input_end - segment.input_start > Segment::kMaxInputSize - (2 * kMaxBlockSize)) {
      return true;
    }
    if (!has_jobs) return segment.size >= kUnreachableSegmentSize;
    // A block of any other size ends a shorter job, such as `zstd --rsyncable` makes. The minimum
    // size keeps a stream of tiny blocks from getting a seek point for each.
    return !is_aligned(block.size, kBlockSizeUnit) && segment.size >= kMaxBlockSize;
  }

  // Passes over skippable frames and reads a frame header. It sets frame_ or ends the stream.
  Task<> begin_frame(uint64_t position) {
    ConstBytes head = co_await input().peek(kMaxFrameHeaderSize);
    while (is_skippable(ByteReader(head).take<Le32>())) {
      ByteReader reader(head);
      reader.take<Le32>();
      input().advance((2 * sizeof(Le32)) + reader.take<Le32>());
      if (input().position().value() > input().file().size()) co_return end_cut_short();
      head = co_await input().peek(kMaxFrameHeaderSize);
    }
    if (ByteReader(head).take<Le32>() != ZSTD_MAGICNUMBER)
      co_return co_await end_at_trailing_bytes();
    const std::optional<FrameHeader> header = FrameHeader::parse(head);
    if (!header) co_return end_cut_short();
    if (header->window > kMaxWindow || header->needs_dictionary) {
      // After some output, such a header is more likely to be damage than a real feature.
      if (position != 0) co_return end_corrupt("a later frame needs a dictionary or a huge window");
      fail(ENOTSUP, "{}: this zstd stream needs {}; decompress it with `zstd -d` first",
           input().file().name(),
           header->needs_dictionary ? "a dictionary" : "a window over 128 MiB");
    }
    ZSTD_DCtx_reset(context_.get(), ZSTD_reset_session_only);
    if (!feed(head.first(header->size), {})) co_return;
    declare_size(position + std::min(header->content_size, kMaxDeclaredSize));
    frame_ = header;
    if (!first_frame_) first_frame_ = header;
    guesses_.reset();
    if (may_guess() && header->has_checksum && header->window <= kMaxWindowWithJobs)
      guesses_.emplace();
    is_at_frame_start_ = true;
    empty_blocks_ = 0;
  }

  // Decodes the next block into the segment's room. Returns nothing if the stream has ended, or if
  // the block does not fit. A block's size is known only once it is decoded, and that cannot be
  // undone, so near the end of the segment it goes through spill_.
  Task<std::optional<Block>> next_block(Segment& segment) {
    const bool is_tight = segment.room().size() < kMaxBlockSize;
    if (!spilled_) {
      note_block_start(segment.start + segment.size);
      const Bytes into = is_tight ? spill_.bytes() : segment.room();
      const std::optional<Block> block = co_await decode_block(into);
      if (!block || !is_tight) co_return block;
      spilled_ = block;
    }
    if (spilled_->size > segment.room().size()) co_return std::nullopt;
    copy_bytes(spill_.bytes().first(spilled_->size), segment.room());
    co_return std::exchange(spilled_, std::nullopt);
  }

  // Returns nothing if it has ended the stream.
  // REQUIRES: a frame has begun, and `out` has room for kMaxBlockSize bytes.
  Task<std::optional<Block>> decode_block(Bytes out) {
    DISKPORT_ASSERT(frame_.has_value() && out.size() >= kMaxBlockSize);
    ConstBytes stored = co_await input().peek(sizeof(BlockHeader));
    const auto header = ByteReader(stored).take<BlockHeader>();
    if (header.stored_size() > sizeof header + kMaxBlockSize) {
      end_corrupt("a block is too large");
      co_return std::nullopt;
    }
    stored = co_await input().peek(header.stored_size());
    if (stored.size() < header.stored_size()) {
      end_cut_short();
      co_return std::nullopt;
    }
    const HostOffset start = input().position();
    const std::optional<uint64_t> size =
        feed(stored.first(header.stored_size()), out.first(kMaxBlockSize));
    // libzstd checks the frame's declared size at the last block. A failure here may therefore mean
    // that any earlier block had the wrong length, and that all bytes after it are misplaced.
    if (!size && header.is_last() && frame_->content_size != 0)
      note_unlocated_damage("does not have the size that it declares");
    empty_blocks_ = size == 0 ? empty_blocks_ + 1 : 0;
    if (empty_blocks_ > kMaxEmptyBlocks) end_corrupt("it is filled with zeros");
    if (!has_ended() && is_midway_ &&
        !reentry_->recovery.add_block(stored.first(header.stored_size()), out.first(*size))) {
      end_corrupt("it needs what is lost");
    }
    if (has_ended()) co_return std::nullopt;
    co_return Block{*size, start, input().position(), header.is_last()};
  }

  Task<> end_frame() {
    const FrameHeader frame = *std::exchange(frame_, std::nullopt);
    if (frame.has_checksum) {
      const ConstBytes checksum = co_await input().peek(sizeof(Le32));
      if (checksum.size() < sizeof(Le32)) co_return end_cut_short();
      if (is_midway_) {
        input().advance(sizeof(Le32));  // It covers lost bytes, so it cannot be verified.
      } else if (has_unproven_guess()) {
        if (!guesses_->check.confirms(frame, ByteReader(checksum).take<Le32>()))
          co_return end_for_good();
        input().advance(sizeof(Le32));
        guesses_.reset();
      } else {
        feed(checksum.first(sizeof(Le32)), {});
      }
    }
    is_midway_ = false;
    note_end_of_frame(frame.has_checksum);
  }

  Task<> reenter() override {
    frame_.reset();
    spilled_.reset();
    is_midway_ = false;
    const SyncPoint sync_point = co_await find_sync_point(input());
    // A new frame needs no history, and fill() will read its header.
    if (sync_point == SyncPoint::kFrame) co_return;
    if (sync_point == SyncPoint::kNone || !first_frame_) co_return end_for_good();
    if (first_frame_->window <= kMaxWindowWithJobs) co_return co_await enter_midway();
    // With a larger window, the output hardly ever stops depending on the lost history. So skip the
    // rest of this frame, and resume at the next.
    co_await skip_blocks(input());
    input().advance(first_frame_->has_checksum ? sizeof(Le32) : 0);
  }

  // Decodes and discards blocks until the output is correct again. The last of that output is kept
  // as the history of the next segment.
  Task<> enter_midway() {
    frame_ = FrameHeader{.window = kMaxWindowWithJobs, .has_checksum = first_frame_->has_checksum};
    is_midway_ = true;
    is_at_frame_start_ = false;
    empty_blocks_ = 0;
    note_unverified();
    if (!reentry_) reentry_.emplace();
    reentry_->recovery.start(*context_, frame_->window);
    while (!reentry_->recovery.has_converged()) {
      const std::optional<Block> block = co_await decode_block(spill_.bytes());
      if (!block) co_return;
      if (block->is_last) co_return co_await end_frame();
      extend_history(history_, spill_.bytes().first(block->size), kJobHistory);
    }
  }

  // Whether `block` decodes with only the segment's history and its earlier blocks. The cursor has
  // already passed the block, so it is read again.
  Task<bool> decodes_from_history(Block block) {
    const Buffer stored(block.input_end - block.input_start);
    co_await input().file().read(block.input_start, stored.bytes());
    co_return reentry_->trial_decoder.decode(stored.bytes()).has_value();
  }

  // Passes the next bytes of the input to libzstd, and advances past them. Returns the size of
  // their output, or nothing after calling end_corrupt().
  std::optional<uint64_t> feed(ConstBytes bytes, Bytes into) {
    uint8_t nowhere = 0;
    ZSTD_inBuffer in{bytes.data(), bytes.size(), 0};
    ZSTD_outBuffer out{into.empty() ? &nowhere : into.data(), into.size(), 0};
    const size_t result = ZSTD_decompressStream(context_.get(), &out, &in);
    const ZSTD_ErrorCode error = ZSTD_getErrorCode(result);
    if (error == ZSTD_error_memory_allocation) throw std::bad_alloc();
    if (error == ZSTD_error_checksum_wrong) {
      note_unlocated_damage();
    } else if (error != ZSTD_error_no_error || in.pos != in.size) {
      end_corrupt(ZSTD_getErrorName(result));
      return std::nullopt;
    }
    input().advance(bytes.size());
    return out.pos;
  }

  const Context context_{allocated(ZSTD_createDCtx())};
  std::optional<FrameHeader> frame_;  // empty between frames
  bool is_at_frame_start_ = false;
  size_t empty_blocks_ = 0;  // in a row
  ByteVector history_;       // the last kJobHistory bytes before the segment
  // Receives a block when the segment has little room left. If the block does not fit, it stays
  // here, described by spilled_, and starts the next segment.
  const Buffer spill_{kMaxBlockSize};
  std::optional<Block> spilled_;

  std::optional<Guesses> guesses_;

  // A frame whose header is lost is assumed to have the same options as the first one.
  std::optional<FrameHeader> first_frame_;
  // Whether the current frame was entered midway. If so, reentry_ is set.
  bool is_midway_ = false;
  std::optional<Reentry> reentry_;
};

class Codec final : public StreamCodec {
 public:
  std::string_view name() const override { return "zstd"; }
  std::string_view suffix() const override { return ".zst"; }

  // A skippable frame's magic alone is too likely by chance, so a real frame must follow it.
  bool recognises(ConstBytes head) const override {
    ByteReader reader(head);
    uint32_t magic = reader.take<Le32>();
    while (is_skippable(magic)) {
      const uint32_t length = reader.take<Le32>();
      if (length + sizeof magic > reader.remaining()) return length <= kMiB;
      reader.take(length);
      magic = reader.take<Le32>();
    }
    return magic == ZSTD_MAGICNUMBER;
  }

  std::unique_ptr<StreamDecoder> make_decoder(File& file, StreamDecoder::Pace pace) const override {
    return std::make_unique<Decoder>(file, pace);
  }

  bool decode(uint32_t /*entry*/, ConstBytes history, ConstBytes input, Bytes out) const override {
    return SegmentBlocks(history, out).decode_to(out.size(), input) == out.size();
  }

  std::unique_ptr<SegmentDecoder> begin_segment(uint32_t /*entry*/, ConstBytes history,
                                                Bytes out) const override {
    return std::make_unique<SegmentBlocks>(history, out);
  }
};

}  // namespace
}  // namespace zstd

const StreamCodec& zstd_codec() {
  static const zstd::Codec instance;
  return instance;
}

}  // namespace diskport
