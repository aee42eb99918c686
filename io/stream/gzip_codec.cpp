// Deflate can be restarted at any block, given the 32 KiB before it and the bit at which it starts.
#include "io/base/inflater.h"
#include "io/stream/convergence_check.h"
#include "io/stream/deflate_search.h"
#include "io/stream/stream_codec.h"

namespace diskport {
namespace gzip {
namespace {

constexpr uint64_t kWindow = 32 * kKiB;
constexpr uint64_t kTrailerSize = 8;
// zlib's data_type has the number of unused bits of the last input byte in these bits.
constexpr int kUnusedBitsMask = 7;
// The window that is stored with each seek point is then under 2% of the segment.
constexpr uint64_t kUsualSegmentSize = 2 * kMiB - 256 * kKiB;

bool starts_member(ConstBytes bytes) {
  constexpr uint8_t kReservedFlags = 0xe0;
  return bytes.size() >= 4 && as_text(bytes).starts_with("\x1f\x8b\x08") &&
         (bytes[3] & kReservedFlags) == 0;
}

// A segment's `entry` is how many bits of its first byte belong to it, or 0 for all.
class Decoder final : public StreamDecoder {
 public:
  using StreamDecoder::StreamDecoder;

 private:
  Task<> fill(Segment& segment) override {
    if (!is_in_member_) co_await begin_member();
    if (has_ended()) co_return;
    segment.kind = is_between_blocks() ? Segment::kRestartable : Segment::kUnreachable;
    segment.entry = static_cast<uint32_t>(inflater_.data_type & kUnusedBitsMask);
    segment.input_start = HostOffset(input().position().value() - (segment.entry != 0 ? 1 : 0));
    segment.history = history_;

    const uint64_t limit = is_peeking() ? 16 * kKiB : Segment::kMaxSize;
    do {
      if (is_between_blocks()) note_block_start(segment.start + segment.size);
      segment.size += co_await step(segment.room().first(limit - segment.size));
      segment.input_end = input().position();
    } while (is_in_member_ && !has_ended() && segment.size < limit &&
             segment.input_end - segment.input_start < Segment::kMaxInputSize - kMiB &&
             (segment.size < kUsualSegmentSize || !is_between_blocks()));
    extend_history(history_, segment.bytes(), kWindow);
  }

  bool is_between_blocks() const {
    constexpr int kAtBlockEnd = 128;
    constexpr int kInLastBlock = 64;
    return (inflater_.data_type & (kAtBlockEnd | kInLastBlock)) == kAtBlockEnd;
  }

  Task<> begin_member() {
    const ConstBytes head = co_await input().peek(4);
    if (!starts_member(head)) co_return co_await end_at_trailing_bytes();
    inflateReset2(&inflater_, Inflater::kGzip);
    is_midway_ = false;
    history_.clear();
    is_in_member_ = true;
    uint8_t nowhere = 0;
    do {
      co_await step(Bytes(&nowhere, 0));
    } while (!has_ended() && !is_between_blocks());
  }

  // Decodes to the end of the header, of a block or of the buffered input, whichever comes first.
  // Returns the size of the output.
  Task<uint64_t> step(Bytes out) {
    const ConstBytes in = co_await input().peek(1);
    const int status = inflater_.run(in, out, Z_BLOCK);
    input().advance(in.size() - inflater_.avail_in);
    const std::string_view message = status == Z_DATA_ERROR ? inflater_.msg : "";
    if (status == Z_STREAM_END) {
      if (is_midway_) input().advance(kTrailerSize);
      end_member();
    } else if (message == "incorrect data check" || message == "incorrect length check") {
      note_unlocated_damage();
      if (message == "incorrect data check") input().advance(4);  // the length
      end_member();
    } else if (status == Z_BUF_ERROR && in.empty()) {
      end_cut_short();
    } else if (status != Z_OK && status != Z_BUF_ERROR) {
      end_corrupt(message);
    }
    co_return out.size() - inflater_.avail_out;
  }

  void end_member() {
    is_in_member_ = false;
    note_end_of_frame();
  }

  // Finds a block, and decodes from there with two made-up histories. The output is discarded until
  // both agree on a whole window and a block ends, so that the next segment starts at a seek point.
  Task<> reenter() override {
    const std::optional<int> bits = co_await find_deflate_block(input());
    if (!bits) co_return end_for_good();
    const ConstBytes start = co_await input().peek(1);
    Inflater second_inflater(Inflater::kRaw);
    inflater_.start_midway(start, *bits, ByteVector(kWindow, ConvergenceCheck::kFirstFiller));
    second_inflater.start_midway(start, *bits,
                                 ByteVector(kWindow, ConvergenceCheck::kSecondFiller));
    input().advance(*bits != 0 ? 1 : 0);
    is_in_member_ = is_midway_ = true;
    note_unverified();

    const Buffer first_output(kWindow);
    const Buffer second_output(kWindow);
    ConvergenceCheck convergence;
    while (is_in_member_ && !has_ended() &&
           (convergence.length() < kWindow || !is_between_blocks())) {
      const ConstBytes in = co_await input().peek(1);
      second_inflater.run(in, second_output.bytes(), Z_BLOCK);
      const uint64_t size = co_await step(first_output.bytes());
      convergence.compare(first_output.bytes().first(size), second_output.bytes().first(size));
      extend_history(history_, first_output.bytes().first(size), kWindow);
    }
  }

  Inflater inflater_{Inflater::kGzip};
  bool is_in_member_ = false;
  // Whether the member was entered after damage. zlib has then seen no header, and does not read
  // the trailer.
  bool is_midway_ = false;
  ByteVector history_;
};

// Decodes a segment in steps, straight into its buffer.
class SegmentInflater final : public SegmentDecoder {
 public:
  SegmentInflater(uint32_t entry, ConstBytes history, Bytes out)
      : bits_(static_cast<int>(entry & kUnusedBitsMask)), history_(history), out_(out) {}

  uint64_t decode_to(uint64_t length, ConstBytes input) override {
    if (done_ < length && !has_failed_) {
      const ConstBytes rest =
          done_ == 0 ? inflater_.start_midway(input, bits_, history_) : input.last(input_left_);
      inflater_.run(rest, out_.first(length).subspan(done_), Z_NO_FLUSH);
      has_failed_ = inflater_.avail_out != 0;
      input_left_ = inflater_.avail_in;
      done_ = length;
    }
    return has_failed_ ? 0 : done_;
  }

 private:
  const int bits_;
  const ConstBytes history_;
  const Bytes out_;
  Inflater inflater_{Inflater::kRaw};
  uint64_t done_ = 0;
  size_t input_left_ = 0;
  bool has_failed_ = false;
};

class Codec final : public StreamCodec {
 public:
  std::string_view name() const override { return "gzip"; }
  std::string_view suffix() const override { return ".gz"; }
  bool recognises(ConstBytes head) const override { return starts_member(head); }

  std::unique_ptr<StreamDecoder> make_decoder(File& file, StreamDecoder::Pace pace) const override {
    return std::make_unique<Decoder>(file, pace);
  }

  bool decode(uint32_t entry, ConstBytes history, ConstBytes input, Bytes out) const override {
    return SegmentInflater(entry, history, out).decode_to(out.size(), input) == out.size();
  }

  std::unique_ptr<SegmentDecoder> begin_segment(uint32_t entry, ConstBytes history,
                                                Bytes out) const override {
    return std::make_unique<SegmentInflater>(entry, history, out);
  }
};

}  // namespace
}  // namespace gzip

const StreamCodec& gzip_codec() {
  static const gzip::Codec instance;
  return instance;
}

}  // namespace diskport
