#include "io/stream/zstd_reentry.h"

#include "io/byte_reader.h"

namespace diskport::zstd {
namespace {

// Blocks bear no mark, so they are known by a chain of plausible headers. A false one can lead into
// a true chain, and therefore the first half is passed over.
constexpr size_t kChainLength = 8;
constexpr uint64_t kMaxChainSize = kChainLength * (sizeof(BlockHeader) + kMaxBlockSize);

// A block may also repeat one of the last three offsets, and those are lost too, until the next job
// sets them anew. This block makes all three point a whole job back, into the past that stands in.
constexpr uint64_t kMaxJobSize = 8 * kMiB;
constexpr std::array<uint8_t, 18> kThreeFarMatches{
    15 << 3 | BlockHeader::kCompressed << 1,
    0,
    0,  // header
    0,  // no literals
    3,
    0x54,
    0,
    23,
    0,  // three times: 3 bytes from 2^23 - 3 back
    0,
    0,
    0,
    0,
    0,
    0,
    0,
    0,
    0x20,  // 23 more bits of each offset, and the end mark
};

// The offset of the chain's middle, or nothing if `bytes` start no chain.
std::optional<uint64_t> middle_of_chain(ConstBytes bytes) {
  ByteReader reader(bytes);
  uint64_t middle = 0;
  for (size_t link = 0; link < kChainLength; ++link) {
    if (link == kChainLength / 2) middle = bytes.size() - reader.remaining();
    const auto header = reader.take<BlockHeader>();
    if (header.is_last() || header.type() == BlockHeader::kReserved || header.size() == 0 ||
        header.size() > kMaxBlockSize) {
      return std::nullopt;
    }
    reader.take(header.stored_size() - sizeof header);
  }
  return reader.ok() ? std::optional(middle) : std::nullopt;
}

void enter_frame(ZSTD_DCtx& context, ConstBytes history) {
  ZSTD_DCtx_reset(&context, ZSTD_reset_session_only);
  uint8_t nowhere = 0;
  ZSTD_inBuffer in{kMadeUpFrameHeader.data(), kMadeUpFrameHeader.size(), 0};
  ZSTD_outBuffer out{&nowhere, 0, 0};
  if (ZSTD_isError(ZSTD_DCtx_refPrefix(&context, history.data(), history.size())) != 0 ||
      ZSTD_isError(ZSTD_decompressStream(&context, &out, &in)) != 0) {
    throw std::bad_alloc();
  }
}

}  // namespace

Task<Entrance> find_entrance(FileCursor& input, bool blocks_too) {
  Entrance entrance = Entrance::kNone;
  const FileCursor::Test starts_here = [&](ConstBytes bytes) -> std::optional<uint64_t> {
    if (ByteReader(bytes).take<Le32>() == ZSTD_MAGICNUMBER) {
      entrance = Entrance::kFrame;
      return 0;
    }
    const std::optional<uint64_t> middle = blocks_too ? middle_of_chain(bytes) : std::nullopt;
    if (middle) entrance = Entrance::kBlock;
    return middle;
  };
  co_await input.search(kMaxChainSize, starts_here);
  co_return entrance;
}

void BlockDecoder::start_after(ConstBytes history) { enter_frame(*context_, history); }

std::optional<ConstBytes> BlockDecoder::decode(ConstBytes block) {
  ZSTD_inBuffer in{block.data(), block.size(), 0};
  ZSTD_outBuffer out{decoded_.data(), decoded_.size(), 0};
  if (ZSTD_isError(ZSTD_decompressStream(context_.get(), &out, &in)) != 0) return std::nullopt;
  return decoded_.bytes().first(out.pos);
}

LostPast::LostPast() {
  one_.past.assign(kMaxJobSize, Agreement::kOnePast);
  other_.past.assign(kMaxJobSize, Agreement::kOtherPast);
}

// The context goes without kThreeFarMatches, so that it still refuses a block whose tables are
// lost.
void LostPast::stand_in(ZSTD_DCtx& context) {
  enter_frame(context, one_.past);
  one_.decoder.start_after(one_.past);
  other_.decoder.start_after(other_.past);
  agreement_ = {};
  followed_ = 0;
  follow(kThreeFarMatches);
}

bool LostPast::follow(ConstBytes block) {
  const std::optional<ConstBytes> one = one_.decoder.decode(block);
  const std::optional<ConstBytes> other = other_.decoder.decode(block);
  if (!one || !other) return false;
  agreement_.compare(*one, *other);
  followed_ += one->size();
  return true;
}

bool LostPast::is_out_of_reach(uint64_t window) const {
  return followed_ >= kMaxJobSize && agreement_.length() >= window;
}

}  // namespace diskport::zstd
