// A bzip2 stream is a series of independent blocks, each with its own CRC. A block starts at any
// bit, and only decoding it shows where it ends. libbz2 cannot start within a stream, so it is
// given each block as the first of a stream of its own.
#include <bzlib.h>

#include <array>
#include <bit>

#include "io/base/shared_library.h"
#include "io/stream/stream_codec.h"

namespace diskport {
namespace bzip2 {
namespace {

constexpr std::string_view kLargestHeader = "BZh9";  // The digit limits the size of a block.
constexpr uint64_t kBlockMagic = 0x314159265359;
constexpr uint64_t kEndMagic = 0x177245385090;
constexpr unsigned kMagicBits = 48;
constexpr unsigned kCrcBits = 32;  // A CRC follows either magic.
// This many bytes hold a magic and its CRC, at whichever bit they start.
constexpr uint64_t kMarkSize = 11;
// A block has up to 900,000 symbols, which grow by a percent at worst. They can stand for 46 MB.
constexpr uint64_t kMaxStoredBlock = 2 * kMiB;

struct Libbz2 {
  SharedLibrary library{"libbz2.so.1", "libbz2-1.0"};
  DISKPORT_IMPORT(BZ2_bzDecompress);
  DISKPORT_IMPORT(BZ2_bzDecompressEnd);
  DISKPORT_IMPORT(BZ2_bzDecompressInit);
};

const Libbz2& libbz2() {
  static const Libbz2 functions;
  return functions;
}

// A segment's `entry`.
struct Entry {
  uint16_t bit = 0;      // where its block starts within the first byte
  uint16_t skipped = 0;  // the full segments of the same block that come before it
};

// Bits count from the highest of the first byte, and those past the end are zeros.
uint8_t byte_at_bit(ConstBytes bytes, uint64_t bit) {
  const auto at = [&](uint64_t index) -> unsigned {
    return index < bytes.size() ? bytes[index] : 0;
  };
  return static_cast<uint8_t>(((at(bit / 8) << 8) | at((bit / 8) + 1)) >> (8 - (bit % 8)));
}

uint64_t number_at_bit(ConstBytes bytes, uint64_t bit, unsigned bits) {
  uint64_t number = 0;
  for (unsigned done = 0; done < bits; done += 8)
    number = (number << 8) | byte_at_bit(bytes, bit + done);
  return number;
}

bool has_magic_at(ConstBytes bytes, uint64_t bit) {
  const uint64_t magic = number_at_bit(bytes, bit, kMagicBits);
  return magic == kBlockMagic || magic == kEndMagic;
}

// Returns the first of the eight bits from `first` on at which a magic starts.
std::optional<uint64_t> find_magic(ConstBytes bytes, uint64_t first) {
  for (uint64_t bit = first; bit < first + 8; ++bit) {
    if (has_magic_at(bytes, bit)) return bit;
  }
  return std::nullopt;
}

bool has_header(ConstBytes bytes) {
  return bytes.size() >= kLargestHeader.size() && as_text(bytes).starts_with("BZh") &&
         bytes[3] >= '1' && bytes[3] <= '9';
}

class BlockDecoder {
 public:
  BlockDecoder() {
    if (functions_.BZ2_bzDecompressInit(&stream_, 0, 0) != BZ_OK) throw std::bad_alloc();
  }
  BlockDecoder(const BlockDecoder&) = delete;
  BlockDecoder& operator=(const BlockDecoder&) = delete;
  ~BlockDecoder() { functions_.BZ2_bzDecompressEnd(&stream_); }

  // Takes the block that starts at `bit`, and returns its size rounded up to bytes. That is the
  // size of the input if the block does not end before it. Returns nothing if it is corrupt.
  std::optional<uint64_t> take(ConstBytes input, unsigned bit) {
    run(as_bytes(kLargestHeader), {});
    std::array<uint8_t, 4 * kKiB> buffer{};
    uint64_t taken = 0;
    // With no room for output, libbz2 takes no byte past the block.
    while (taken < input.size() && stream_.avail_in == 0) {
      const Bytes shifted = Bytes(buffer).first(std::min(buffer.size(), input.size() - taken));
      for (size_t index = 0; index < shifted.size(); ++index)
        shifted[index] = byte_at_bit(input, (8 * (taken + index)) + bit);
      if (!run(shifted, {})) return std::nullopt;
      taken += shifted.size() - stream_.avail_in;
    }
    return taken;
  }

  // Returns the size of the output, which is less than the room only at the end of the block.
  // Returns nothing if the block fails its CRC.
  std::optional<uint64_t> give(Bytes out) {
    if (!run({}, out)) return std::nullopt;
    return out.size() - stream_.avail_out;
  }

 private:
  bool run(ConstBytes in, Bytes out) {
    // NOLINTNEXTLINE(cppcoreguidelines-pro-type-const-cast): libbz2 does not change its input
    stream_.next_in = const_cast<char*>(as_text(in).data());
    stream_.avail_in = static_cast<unsigned>(in.size());
    stream_.next_out = reinterpret_cast<char*>(out.data());
    stream_.avail_out = static_cast<unsigned>(out.size());
    const int status = functions_.BZ2_bzDecompress(&stream_);
    if (status == BZ_MEM_ERROR) throw std::bad_alloc();
    return status == BZ_OK;
  }

  const Libbz2& functions_ = libbz2();
  bz_stream stream_{};
};

class Decoder final : public StreamDecoder {
 public:
  using StreamDecoder::StreamDecoder;

 private:
  Task<> fill(Segment& segment) override {
    if (!is_in_stream_) co_return co_await begin_stream();
    if (!block_) co_await take_block(segment.start);
    if (!block_) co_return;
    segment.input_start = stored_.offset;
    segment.input_end = stored_.end();
    segment.entry = std::bit_cast<uint32_t>(entry_);
    ++entry_.skipped;
    const std::optional<uint64_t> size = block_->give(segment.room());
    segment.size = size.value_or(0);
    if (segment.size < Segment::kMaxSize) block_.reset();
    if (size) co_return;
    // The search for the next block starts after the input's position.
    input().rewind_to(stored_.offset);
    end_corrupt("a block fails its checksum");
  }

  // Streams may be concatenated, as pbzip2 does.
  Task<> begin_stream() {
    const ConstBytes head = co_await input().peek(kLargestHeader.size());
    if (!has_header(head)) co_return co_await end_at_trailing_bytes();
    input().advance(kLargestHeader.size());
    is_in_stream_ = true;
    bit_ = 0;
    stream_crc_ = 0;
  }

  Task<> take_block(uint64_t start) {
    note_blocks_verified();
    const ConstBytes bytes = co_await input().peek(kMaxStoredBlock);
    if (8 * bytes.size() < bit_ + kMagicBits + kCrcBits) co_return end_cut_short();
    if (!has_magic_at(bytes, bit_)) co_return end_corrupt("no block starts where one should");
    const auto crc = static_cast<uint32_t>(number_at_bit(bytes, bit_ + kMagicBits, kCrcBits));
    if (number_at_bit(bytes, bit_, kMagicBits) == kEndMagic) co_return end_stream(crc);
    note_block_start(start);
    const ConstBytes stored = bytes.first(std::min(bytes.size(), kMaxStoredBlock));
    const std::optional<uint64_t> size = block_.emplace().take(stored, bit_);
    if (!size || *size == stored.size()) {
      block_.reset();
      if (size && *size < kMaxStoredBlock) co_return end_cut_short();
      co_return end_corrupt("a block cannot be decoded");
    }
    stored_ = {input().position(), *size + 1};
    entry_ = {.bit = bit_};
    if (stream_crc_) stream_crc_ = std::rotl(*stream_crc_, 1) ^ crc;
    // If no magic follows, the next call reports that.
    const uint64_t earliest_end = bit_ + (8 * (*size - 1)) + 1;
    const uint64_t end = find_magic(bytes, earliest_end).value_or(earliest_end);
    input().advance(end / 8);
    bit_ = end % 8;
  }

  // The stream's CRC is made of those of its blocks, so it shows that none is missing.
  void end_stream(uint32_t crc) {
    if (stream_crc_.value_or(crc) != crc) note_unlocated_damage();
    input().advance(divide_up(bit_ + kMagicBits + kCrcBits, 8));
    is_in_stream_ = false;
    note_end_of_frame();
  }

  // A false match is harmless, because it fails its CRC.
  Task<> reenter() override {
    const FileCursor::Test starts_block = [this](ConstBytes bytes) -> std::optional<uint64_t> {
      const std::optional<uint64_t> bit = find_magic(bytes, 0);
      if (!bit) return std::nullopt;
      bit_ = static_cast<uint16_t>(*bit);
      return 0;
    };
    const bool is_found = co_await input().search(kMarkSize, starts_block);
    if (!is_found) end_for_good();
    is_in_stream_ = true;
    stream_crc_.reset();
  }

  bool is_in_stream_ = false;
  uint16_t bit_ = 0;                    // of the input's next byte
  std::optional<uint32_t> stream_crc_;  // It is unknown once blocks have been lost.
  std::optional<BlockDecoder> block_;   // This is set while the block has more to give.
  HostRange stored_;
  Entry entry_;
};

class Codec final : public StreamCodec {
 public:
  std::string_view name() const override { return "bzip2"; }
  std::string_view suffix() const override { return ".bz2"; }
  bool recognises(ConstBytes head) const override {
    return has_header(head) && has_magic_at(head, 8 * kLargestHeader.size());
  }

  std::unique_ptr<StreamDecoder> make_decoder(File& file, StreamDecoder::Pace pace) const override {
    return std::make_unique<Decoder>(file, pace);
  }

  bool decode(uint32_t stored_entry, ConstBytes /*history*/, ConstBytes input,
              Bytes out) const override {
    const auto entry = std::bit_cast<Entry>(stored_entry);
    BlockDecoder block;
    if (!block.take(input, entry.bit)) return false;
    const Buffer skipped(entry.skipped == 0 ? 0 : Segment::kMaxSize);
    for (unsigned count = 0; count < entry.skipped; ++count) {
      if (block.give(skipped.bytes()) != skipped.size()) return false;
    }
    return block.give(out) == out.size();
  }
};

}  // namespace
}  // namespace bzip2

const StreamCodec& bzip2_codec() {
  static const bzip2::Codec instance;
  return instance;
}

}  // namespace diskport
