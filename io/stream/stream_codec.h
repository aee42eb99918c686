// The interface to a compression format.
//
// A compressed stream can normally be decoded only from its start. To make it seekable, a
// StreamDecoder goes through it once and cuts it into segments, at places where decoding can be
// restarted. StreamIndexer records those places as seek points. From then on, StreamCodec::decode()
// can produce any one segment from its compressed bytes and a little history.
#pragma once

#include <array>
#include <memory>
#include <optional>

#include "io/async/cache.h"
#include "io/file/file_cursor.h"

namespace diskport {

// The decoded bytes between two seek points, and what is needed to decode them again.
struct Segment {
  static constexpr uint64_t kMaxSize = 8 * kMiB;
  static constexpr uint64_t kMaxInputSize = 12 * kMiB;

  enum Kind : uint8_t {
    kRestartable,  // StreamCodec::decode() can reproduce it.
    kMayRestart,   // That depends on how the encoder worked, so only a trial can tell.
    kUnreachable,  // It cannot be decoded without all that came before.
    kLost,         // It was lost to damage. It has a size, but no bytes.
  };

  Bytes bytes() const { return buffer.bytes().first(size); }
  // Returns the part of the buffer that is still unused.
  Bytes room() const { return buffer.bytes().subspan(size); }

  Kind kind = kRestartable;
  uint64_t start = 0;  // in the decoded stream
  uint64_t size = 0;
  Buffer buffer;
  // The range of the compressed file from which it was decoded.
  HostOffset input_start;
  HostOffset input_end;
  // Any further state that the codec needs in order to start here, such as a bit position.
  uint32_t entry = 0;
  // The decoded bytes just before the segment, to which it may refer.
  ByteVector history;
  // For kLost: this many bytes before the segment were decoded before the damage was noticed. They
  // may be wrong, so they count as lost too.
  uint64_t distrusted = 0;
};

// The damage that a decoder has found so far.
struct StreamDamage {
  std::string cause;                   // Describes the damage, or is empty if there is none.
  bool is_unlocated = false;           // A checksum failed, so any byte may be wrong.
  bool ends_early = false;             // The stream should have gone on after some decoded byte.
  uint64_t trusted_size = UINT64_MAX;  // Bytes decoded past this position may be wrong.
  uint64_t declared_size = 0;          // The stream's headers promise at least this size.
};

// Decodes a stream front to back into segments, and verifies its checksums. Damage does not make it
// throw: it is recorded in damage(), and either ends the stream or becomes a kLost segment. It
// throws for I/O errors, and for features that it does not support.
//
// This class keeps track of positions and damage. A subclass for each format implements fill() and
// reenter(), and reports what it finds through the note_ and end_ methods.
class StreamDecoder {
 public:
  // Indexing needs whole segments. Probing needs only the first bytes, and wants them quickly.
  enum class Pace : uint8_t { kWholeSegments, kAsLittleAsPossible };

  StreamDecoder(File& file, Pace pace)
      : input_(file, pace == Pace::kWholeSegments ? 512 * kKiB : 16 * kKiB), pace_(pace) {}
  virtual ~StreamDecoder() = default;

  // Makes the decoder resume after corruption instead of ending there. How much was lost is
  // unknown, so a kLost segment of `gap` bytes stands for it. All later bytes are then at the wrong
  // positions, which only suits a format whose records say where they belong.
  void bridge_damage_with(uint64_t gap) { gap_ = gap; }

  // Lets the decoder start segments where it only guesses that it can, and leave the proof to a
  // later checksum. Such segments are kRestartable, and so need no trial.
  void allow_guesses() { may_guess_ = true; }
  // Whether a guess still lacks its proof. If that is so at the end, then neither the segments nor
  // the damage can be trusted, and the stream has to be decoded again without guesses.
  virtual bool has_unproven_guess() const { return false; }

  // Returns the next segment, which is never empty, or nothing at the end of the stream.
  Task<std::optional<Segment>> next();
  const StreamDamage& damage() const { return damage_; }

 protected:
  // Decodes into an empty segment whose start and buffer are set, and sets its other fields. It may
  // leave the segment empty, and is then called again unless it has ended the stream.
  virtual Task<> fill(Segment& segment) = 0;
  // Advances the input past corruption, to a place from which fill() produces correct bytes again.
  // If the attempt fails, it calls one of the end_ methods. After end_corrupt() it is called again.
  virtual Task<> reenter() = 0;

  FileCursor& input() { return input_; }
  bool is_peeking() const { return pace_ == Pace::kAsLittleAsPossible; }
  bool may_guess() const { return may_guess_; }
  // Whether decoding has stopped, either for good or at corruption.
  bool has_ended() const { return state_ != State::kDecoding; }

  // Records that a block starts at this position of the decoded stream. A decoder may notice damage
  // some blocks late, so the last few blocks before the damage are not trusted.
  void note_block_start(uint64_t position);
  // Records that the blocks so far have passed checksums of their own.
  void note_blocks_verified() { block_starts_.clear(); }
  // Records that a zstd frame, a gzip member or an xz stream has ended. `is_confirmed` says that a
  // checksum shows this to be its true end.
  void note_end_of_frame(bool is_confirmed = true);
  void declare_size(uint64_t size) { damage_.declared_size = size; }
  // Records damage without stopping. Only the first cause is kept.
  void note_damage(std::string_view cause);
  // Records damage that could be anywhere. This is worse, so it replaces an ordinary cause.
  void note_unlocated_damage(std::string_view cause = "fails its checksum");
  // Records that decoding has resumed in a frame whose checksum covers lost bytes, and so cannot be
  // verified.
  void note_unverified();
  // Ends the stream without recording damage.
  void end_for_good() { state_ = State::kEnded; }
  // Ends the stream because the file ends too soon.
  void end_cut_short();
  // Stops at corruption, after which reenter() may resume.
  void end_corrupt(std::string_view cause);
  // Call this where another frame or member would have to start, but does not. The stream ends
  // cleanly if only zeros follow, or something like a signature. Anything else is corruption.
  Task<> end_at_trailing_bytes();

  // Appends `decoded` to `history`, and keeps only the last `limit` bytes.
  static void extend_history(ByteVector& history, ConstBytes decoded, size_t limit);

 private:
  enum class State : uint8_t { kDecoding, kAtCorruption, kEnded };

  Task<std::optional<Segment>> bridge_damage(uint64_t gap_size);
  void distrust_last_blocks();
  Task<> distrust_zero_filled_end();
  Task<bool> is_at_appendix();

  FileCursor input_;
  const Pace pace_;
  uint64_t position_ = 0;  // where the next segment starts
  State state_ = State::kDecoding;
  std::optional<uint64_t> gap_;  // set by bridge_damage_with()
  bool may_guess_ = false;
  int reentries_ = 0;
  uint64_t frames_ = 0;                 // those that have ended
  bool is_end_confirmed_ = false;       // of the last of those
  std::array<uint8_t, 4> magic_{};      // the first bytes of the file
  std::vector<uint64_t> block_starts_;  // of the last few blocks, oldest first
  StreamDamage damage_;
};

// Decodes one segment as far as it is needed.
class SegmentDecoder {
 public:
  // An estimate of the memory that one takes.
  static constexpr uint64_t kMemory = 256 * kKiB;

  virtual ~SegmentDecoder() = default;

  // Goes on until at least `length` bytes have been decoded in all, and returns how many have. If
  // the input is wrong, this call and all later ones return less. Earlier output is not written to.
  // REQUIRES: `input` is all the compressed bytes of the segment, in each call.
  virtual uint64_t decode_to(uint64_t length, ConstBytes input) = 0;
};

// A compression format. It has no state, and is thread-safe.
class StreamCodec {
 public:
  virtual ~StreamCodec() = default;

  virtual std::string_view name() const = 0;
  virtual std::string_view suffix() const = 0;
  virtual bool recognises(ConstBytes head) const = 0;
  virtual std::unique_ptr<StreamDecoder> make_decoder(File& file,
                                                      StreamDecoder::Pace pace) const = 0;
  // Decodes one segment by itself, given its `entry` and `history` and its compressed bytes.
  // Returns false unless that fills `out`.
  virtual bool decode(uint32_t entry, ConstBytes history, ConstBytes input, Bytes out) const = 0;
  // Returns a decoder that does the same in steps, or null if segments are too small to need that.
  // REQUIRES: `history` and `out` outlive the decoder.
  virtual std::unique_ptr<SegmentDecoder> begin_segment(uint32_t /*entry*/, ConstBytes /*history*/,
                                                        Bytes /*out*/) const {
    return nullptr;
  }

  // Returns the decoded bytes if the stream has an index of its own that makes a pass needless, and
  // otherwise null. If it `salvages`, the result gives zeros for what it cannot decode.
  virtual Task<std::shared_ptr<File>> open_by_own_index(const std::shared_ptr<File>& /*compressed*/,
                                                        Cache& /*cache*/, bool /*salvages*/) const {
    co_return nullptr;
  }
};

const StreamCodec& zstd_codec();
const StreamCodec& gzip_codec();
const StreamCodec& lzop_codec();
const StreamCodec& xz_codec();
const StreamCodec& bzip2_codec();

bool is_stream_suffix(std::string_view suffix);
// Returns the codec for a file whose first 512 bytes are `head`, or null if it is not compressed.
const StreamCodec* recognise_stream(ConstBytes head);

}  // namespace diskport
