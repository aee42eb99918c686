// lzop writes independent blocks, each with its own checksum, so damage costs only a block.
#include <libdeflate.h>

#ifdef DISKPORT_LZO
#include <lzo/lzo1x.h>
#endif

#include "io/base/byte_reader.h"
#include "io/base/compression.h"
#include "io/base/endian.h"
#include "io/base/error.h"
#include "io/stream/stream_codec.h"

namespace diskport {
namespace lzop {
namespace {

constexpr std::string_view kMagic{"\x89LZO\0\r\n\x1a\n", 9};
constexpr uint64_t kMaxHeaderSize = 512;
constexpr uint64_t kMaxBlockHeaderSize = 24;
constexpr uint64_t kUsualBlockSize = 256 * kKiB;
constexpr uint64_t kUsualSegmentSize = 1 * kMiB;
constexpr uint16_t kLongHeaderVersion =
    0x0940;  // From this version on, the header has more fields.
// Methods 1 to 3 are variants of LZO1X, which all have the same decoder.
constexpr uint8_t kFirstMethod = 1;
constexpr uint8_t kLastMethod = 3;
constexpr uint32_t kMaxFilter = 16;

constexpr uint32_t kAdlerOfData = 0x1;
constexpr uint32_t kAdlerOfStored = 0x2;
constexpr uint32_t kHasExtraField = 0x40;
constexpr uint32_t kCrcOfData = 0x100;
constexpr uint32_t kCrcOfStored = 0x200;
constexpr uint32_t kHasFilter = 0x800;
constexpr uint32_t kHeaderHasCrc = 0x1000;

// The options with which a file's blocks were written. They are stored in a segment's `entry`.
struct Options {
  bool has(uint32_t flag) const { return (flags & flag) != 0; }

  uint16_t flags = 0;
  uint16_t filter = 0;  // Unless 0, each byte is stored minus the byte this far back.
};

struct BlockHeader {
  uint32_t size = 0;  // 0 ends the file
  uint32_t stored_size = 0;
  uint32_t adler = 0;
  uint32_t crc = 0;
};

uint32_t adler_of(ConstBytes bytes) { return libdeflate_adler32(1, bytes.data(), bytes.size()); }

BlockHeader take_block_header(ByteReader& reader, Options options) {
  BlockHeader block{.size = reader.take<Be32>()};
  if (block.size == 0) return block;
  block.stored_size = reader.take<Be32>();
  if (options.has(kAdlerOfData)) block.adler = reader.take<Be32>();
  if (options.has(kCrcOfData)) block.crc = reader.take<Be32>();
  if (block.stored_size < block.size && options.has(kAdlerOfStored)) reader.take<Be32>();
  if (block.stored_size < block.size && options.has(kCrcOfStored)) reader.take<Be32>();
  return block;
}

#ifdef DISKPORT_LZO
constexpr bool kIsBuiltIn = true;

bool unpack(ConstBytes stored, Bytes out) {
  lzo_uint made = out.size();
  return lzo1x_decompress_safe(stored.data(), stored.size(), out.data(), &made, nullptr) ==
             LZO_E_OK &&
         made == out.size();
}
#else
constexpr bool kIsBuiltIn = false;

bool unpack(ConstBytes /*stored*/, Bytes /*out*/) { return false; }
#endif

bool decode_block(ConstBytes stored, Options options, Bytes out) {
  if (stored.size() == out.size()) {
    copy_bytes(stored, out);
  } else if (!unpack(stored, out)) {
    return false;
  }
  for (size_t index = options.filter; options.filter != 0 && index < out.size(); ++index) {
    out[index] = static_cast<uint8_t>(out[index] + out[index - options.filter]);
  }
  return true;
}

class Decoder final : public StreamDecoder {
 public:
  using StreamDecoder::StreamDecoder;

 private:
  Task<> fill(Segment& segment) override {
    if (!options_) co_await begin_file();
    if (!options_) co_return;
    segment.entry = std::bit_cast<uint32_t>(*options_);
    segment.input_start = segment.input_end = input().position();
    for (bool more = true; more;) {
      more = co_await add_block(segment);
      more = more && !is_peeking() && segment.size < kUsualSegmentSize &&
             segment.input_end - segment.input_start < 2 * kUsualSegmentSize;
    }
  }

  Task<> begin_file() {
    const ConstBytes head = co_await input().peek(kMaxHeaderSize);
    if (!as_text(head).starts_with(kMagic)) co_return co_await end_at_trailing_bytes();
    const ConstBytes fields = head.subspan(kMagic.size());
    ByteReader reader(fields);
    const bool is_recent = reader.take<Be16>() >= kLongHeaderVersion;
    reader.take(is_recent ? 4 : 2);  // more versions
    const auto method = reader.take<uint8_t>();
    reader.take(is_recent ? 1 : 0);  // level
    const uint32_t flags = reader.take<Be32>();
    const uint32_t filter = (flags & kHasFilter) != 0 ? reader.take<Be32>().value() : 0;
    reader.take(is_recent ? 12 : 8);      // mode and time
    reader.take(reader.take<uint8_t>());  // name
    const ConstBytes summed = fields.first(fields.size() - reader.remaining());
    const uint32_t checksum = reader.take<Be32>();
    const uint64_t extra = (flags & kHasExtraField) != 0 ? reader.take<Be32>() + sizeof(Be32) : 0;
    if (!reader.ok()) co_return end_cut_short();
    if (checksum != ((flags & kHeaderHasCrc) != 0 ? crc32_of(summed) : adler_of(summed))) {
      co_return end_corrupt("its header fails its checksum");
    }
    if (method < kFirstMethod || method > kLastMethod || filter > kMaxFilter) {
      fail(ENOTSUP, "{}: its lzop method or filter is unknown; decompress it with `lzop -d` first",
           input().file().name());
    }
    input().advance(head.size() - reader.remaining() + extra);
    options_ = Options{static_cast<uint16_t>(flags), static_cast<uint16_t>(filter)};
    last_options_ = options_;
  }

  // Decodes one block into the segment. Returns false if the segment ends here.
  Task<bool> add_block(Segment& segment) {
    const Options options = *options_;
    ConstBytes bytes = co_await input().peek(kMaxBlockHeaderSize);
    ByteReader reader(bytes);
    const BlockHeader block = take_block_header(reader, options);
    const uint64_t header_size = bytes.size() - reader.remaining();
    if (reader.ok() && block.size == 0) {
      input().advance(header_size);
      options_.reset();
      co_return false;
    }
    if (block.size > Segment::kMaxSize / 2 || block.stored_size > block.size) {
      end_corrupt("a block's size is impossible");
      co_return false;
    }
    bytes = co_await input().peek(header_size + block.stored_size);
    if (!reader.ok() || bytes.size() < header_size + block.stored_size) {
      end_cut_short();
      co_return false;
    }
    const Bytes out = segment.room().first(block.size);
    const bool is_sound =
        decode_block(bytes.subspan(header_size, block.stored_size), options, out) &&
        (!options.has(kAdlerOfData) || adler_of(out) == block.adler) &&
        (!options.has(kCrcOfData) || crc32_of(out) == block.crc);
    if (!is_sound && !lose_block(segment, block)) co_return false;
    segment.size += block.size;
    input().advance(header_size + block.stored_size);
    segment.input_end = input().position();
    co_return is_sound;
  }

  // Makes a corrupt block into a kLost segment of its own, and returns whether it has. If the
  // segment already has data, it ends first, and the next one meets this block again.
  bool lose_block(Segment& segment, const BlockHeader& block) {
    if (segment.size != 0) return false;
    // An unusual size may itself be the damage, and trusting it would misplace all later bytes.
    if (block.size != kUsualBlockSize) {
      end_corrupt("a block fails its checksum");
      return false;
    }
    note_damage("has a corrupt block");
    segment.kind = Segment::kLost;
    return true;
  }

  // Searches for the header of a full-size block. A false match is harmless, because it fails its
  // checksum.
  Task<> reenter() override {
    options_ = last_options_;
    if (!options_) co_return end_for_good();
    const FileCursor::Test starts_block = [](ConstBytes bytes) {
      ByteReader reader(bytes);
      const bool is_plausible =
          reader.take<Be32>() == kUsualBlockSize && reader.take<Be32>() - 1 < kUsualBlockSize;
      return is_plausible ? std::optional<uint64_t>(0) : std::nullopt;
    };
    const bool is_found = co_await input().search(kMaxBlockHeaderSize, starts_block);
    if (!is_found) end_for_good();
  }

  std::optional<Options> options_;  // empty between concatenated files
  std::optional<Options> last_options_;
};

class Codec final : public StreamCodec {
 public:
  std::string_view name() const override { return "lzop"; }
  std::string_view suffix() const override { return ".lzo"; }
  bool recognises(ConstBytes head) const override { return as_text(head).starts_with(kMagic); }

  std::unique_ptr<StreamDecoder> make_decoder(File& file, StreamDecoder::Pace pace) const override {
    if (!kIsBuiltIn) {
      fail(ENOTSUP, "{}: this diskport was built without lzop; decompress it with `lzop -d` first",
           file.name());
    }
    return std::make_unique<Decoder>(file, pace);
  }

  bool decode(uint32_t entry, ConstBytes /*history*/, ConstBytes input, Bytes out) const override {
    const auto options = std::bit_cast<Options>(entry);
    ByteReader reader(input);
    while (!out.empty()) {
      const BlockHeader block = take_block_header(reader, options);
      const ConstBytes stored = reader.take(block.stored_size);
      if (!reader.ok() || block.size == 0 || block.size > out.size() ||
          !decode_block(stored, options, out.first(block.size))) {
        return false;
      }
      out = out.subspan(block.size);
    }
    return true;
  }
};

}  // namespace
}  // namespace lzop

const StreamCodec& lzop_codec() {
  static const lzop::Codec instance;
  return instance;
}

}  // namespace diskport
