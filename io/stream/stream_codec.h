// What the stream layer needs to know of a compression format.
#pragma once

#include <memory>
#include <optional>

#include "io/file/file_cursor.h"

namespace diskport {

// The decoded bytes between two places at which a decoder might be restarted.
struct Segment {
  static constexpr uint64_t kMaxSize = 8 * kMiB;
  static constexpr uint64_t kMaxInputSize = 12 * kMiB;

  enum Kind : uint8_t {
    kRestartable,  // StreamCodec::decode() gives it again
    kMayRestart,   // it does if the encoder behaved as usual, which only a trial can show
    kUnreachable,  // it cannot be decoded without all that came before
    kLost,         // damage has taken it; there is only its size
  };

  Bytes bytes() const { return buffer.bytes().first(size); }
  Bytes room() const { return buffer.bytes().subspan(size); }

  Kind kind = kRestartable;
  uint64_t start = 0;
  uint64_t size = 0;
  Buffer buffer;
  HostOffset input_start;
  HostOffset input_end;
  uint32_t entry = 0;       // the codec's own note on how to start
  ByteVector history;       // the decoded bytes before it that it may refer to
  uint64_t distrusted = 0;  // for kLost: so many bytes before it may be garbage, and are lost too
};

struct StreamDamage {
  std::string cause;                   // the first that was found; empty if none
  bool is_unlocated = false;           // a checksum failed, so any byte may be wrong
  bool ends_early = false;             // more was to follow the last byte that was decoded
  uint64_t trusted_size = UINT64_MAX;  // what was decoded past this may be garbage
  uint64_t declared_size = 0;          // how long the stream says it is, at least
};

// Decodes a stream front to back, and verifies its checksums. Damage ends it or returns kLost; only
// what it does not support makes it throw.
class StreamDecoder {
 public:
  enum class Pace : uint8_t { kWholeSegments, kAsLittleAsPossible };

  StreamDecoder(File& file, Pace pace)
      : input_(file, pace == Pace::kWholeSegments ? 512 * kKiB : 16 * kKiB), pace_(pace) {}
  virtual ~StreamDecoder() = default;

  // Makes it go on behind corruption. How much is lost there is unknown, so a kLost segment of
  // `gap` bytes stands for it and all later bytes are out of place.
  void bridge_damage_with(uint64_t gap) { gap_ = gap; }

  // Nothing at the end.
  Task<std::optional<Segment>> next();
  const StreamDamage& damage() const { return damage_; }

 protected:
  // Decodes into an empty segment, and sets all but its start. It may stay empty.
  virtual Task<> fill(Segment& segment) = 0;
  // Moves on, past corruption, to where fill() gives right bytes again, or calls an end_ function.
  virtual Task<> reenter() = 0;

  FileCursor& input() { return input_; }
  bool is_peeking() const { return pace_ == Pace::kAsLittleAsPossible; }
  bool has_ended() const { return state_ != State::kDecoding; }

  // A decoder notices damage a little late, so the last few blocks before it are not trusted.
  void note_block_start(uint64_t position);
  void note_end_of_frame();
  void declare_size(uint64_t size) { damage_.declared_size = size; }
  void note_damage(std::string_view cause);
  void note_unlocated_damage(std::string_view cause = "fails its checksum");
  // Decoding goes on in a frame whose checksum covers lost bytes.
  void note_unverified();
  void end_for_good() { state_ = State::kEnded; }
  void end_cut_short();
  void end_corrupt(std::string_view cause);
  // Where another frame or member would have to start. Zeros there are padding.
  Task<> end_at_trailing_bytes();

  // Keeps the last `limit` bytes of all that it is given.
  static void extend_history(ByteVector& history, ConstBytes decoded, size_t limit);

 private:
  enum class State : uint8_t { kDecoding, kAtCorruption, kEnded };

  Task<std::optional<Segment>> bridge_damage(uint64_t gap_size);
  void distrust_last_blocks();
  Task<> distrust_zero_filled_end();

  FileCursor input_;
  const Pace pace_;
  uint64_t position_ = 0;
  State state_ = State::kDecoding;
  std::optional<uint64_t> gap_;
  int reentries_ = 0;
  std::vector<uint64_t> block_starts_;
  StreamDamage damage_;
};

class StreamCodec {
 public:
  // decode() may overwrite this many bytes on either side of its input.
  static constexpr size_t kMargin = 8;
  static Bytes without_margins(Bytes input) {
    return input.subspan(kMargin, input.size() - (2 * kMargin));
  }

  virtual ~StreamCodec() = default;

  virtual std::string_view name() const = 0;
  virtual std::string_view suffix() const = 0;
  virtual bool recognises(ConstBytes head) const = 0;
  virtual std::unique_ptr<StreamDecoder> make_decoder(File& file,
                                                      StreamDecoder::Pace pace) const = 0;
  // Decodes one segment by itself. False unless that fills `out`. Thread-safe.
  virtual bool decode(uint32_t entry, ConstBytes history, Bytes input_with_margins,
                      Bytes out) const = 0;
};

const StreamCodec& zstd_codec();
const StreamCodec& gzip_codec();
const StreamCodec& lzop_codec();

bool is_stream_suffix(std::string_view suffix);
// Null if `head`, the first 512 bytes of a file, starts no compressed stream.
const StreamCodec* recognise_stream(ConstBytes head);

}  // namespace diskport
