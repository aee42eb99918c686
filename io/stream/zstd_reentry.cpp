#include "io/stream/zstd_reentry.h"

#include "io/base/byte_reader.h"

namespace diskport::zstd {
namespace {

// Blocks have no signature, so they are recognised by a chain of plausible headers, each of which
// gives the position of the next. A false header can happen to point at a true one, so the first
// links are the least certain, and decoding resumes in the middle of the chain.
constexpr size_t kChainLength = 8;
constexpr uint64_t kMaxChainSize = kChainLength * (sizeof(BlockHeader) + kMaxBlockSize);

// The largest job that the encoder is expected to make, and the size of the made-up histories.
constexpr uint64_t kMaxJobSize = 8 * kMiB;

// Besides its history, a decoder remembers the last three match offsets, which a block may reuse.
// Those are lost too, until the next job sets them again. With the default offsets, both trial
// decoders would copy the same wrong bytes, and would seem to agree.
//
// This hand-made block has three matches that each reach back almost kMaxJobSize. After it, a match
// that reuses a lost offset copies from the made-up history, where the two decoders differ.
struct ThreeFarMatches {
  BlockHeader header{15 << 3 | BlockHeader::kCompressed << 1};
  uint8_t literals = 0;
  uint8_t sequences = 3;
  uint8_t modes = 0x54;  // RLE mode: each of the next three codes applies to all sequences.
  uint8_t literal_length_code = 0;
  uint8_t offset_code = 23;  // The offset is 2^23 - 3 plus a 23-bit number from `bits`.
  uint8_t match_length_code = 0;
  std::array<uint8_t, 9> bits{0, 0, 0, 0, 0, 0, 0, 0, 0x20};  // 3 * 23 zero bits, then the end mark
};
static_assert(sizeof(ThreeFarMatches) == sizeof(BlockHeader) + 15);

bool is_plausible(BlockHeader header) {
  return header.type() != BlockHeader::kReserved && header.size() != 0 &&
         header.size() <= kMaxBlockSize;
}

// Returns the offset of the middle block of the chain at the start of `bytes`, or nothing if there
// is no chain.
std::optional<uint64_t> middle_of_chain(ConstBytes bytes) {
  ByteReader reader(bytes);
  uint64_t middle = 0;
  for (size_t link = 0; link < kChainLength; ++link) {
    if (link == kChainLength / 2) middle = bytes.size() - reader.remaining();
    const auto header = reader.take<BlockHeader>();
    if (header.is_last() || !is_plausible(header)) return std::nullopt;
    reader.take(header.stored_size() - sizeof header);
  }
  return reader.ok() ? std::optional(middle) : std::nullopt;
}

// Tells whether the frame at the start of `bytes` is really a zstd file on the guest's disk. Such
// files do not compress, so they appear unchanged inside raw blocks. If the frame has no chain of
// its own, and a chain starts within one block's length, the frame is taken to be such a file.
// Returns the distance to the middle of that chain, or nothing if the frame seems genuine.
std::optional<uint64_t> distance_past_inner_frame(ConstBytes bytes) {
  const std::optional<FrameHeader> header = FrameHeader::parse(bytes);
  if (!header || middle_of_chain(bytes.subspan(header->size))) return std::nullopt;
  for (uint64_t start = 0; start < std::min(bytes.size(), kMaxBlockSize + 1); ++start) {
    if (const auto middle = middle_of_chain(bytes.subspan(start))) return start + *middle;
  }
  return std::nullopt;
}

}  // namespace

Task<SyncPoint> find_sync_point(FileCursor& input) {
  SyncPoint sync_point = SyncPoint::kNone;
  const FileCursor::Test starts_here = [&](ConstBytes bytes) -> std::optional<uint64_t> {
    const bool has_magic = ByteReader(bytes).take<Le32>() == ZSTD_MAGICNUMBER;
    const auto distance = has_magic ? distance_past_inner_frame(bytes) : middle_of_chain(bytes);
    if (!distance && !has_magic) return std::nullopt;
    sync_point = distance ? SyncPoint::kBlock : SyncPoint::kFrame;
    return distance.value_or(0);
  };
  co_await input.search(kMaxBlockSize + kMaxChainSize, starts_here);
  co_return sync_point;
}

Task<> skip_blocks(FileCursor& input) {
  for (BlockHeader header{}; !header.is_last(); input.advance(header.stored_size())) {
    const ConstBytes bytes = co_await input.peek(sizeof header);
    header = ByteReader(bytes).take<BlockHeader>();
    if (!header.is_last() && !is_plausible(header)) co_return;
  }
}

void BlockDecoder::start_after(ConstBytes history) { enter_frame(*context_, history); }

std::optional<ConstBytes> BlockDecoder::decode(ConstBytes block) {
  ZSTD_inBuffer in{block.data(), block.size(), 0};
  ZSTD_outBuffer out{decoded_.data(), decoded_.size(), 0};
  if (ZSTD_isError(ZSTD_decompressStream(context_.get(), &out, &in)) != 0) return std::nullopt;
  return decoded_.bytes().first(out.pos);
}

WindowRecovery::WindowRecovery() {
  first_.history.assign(kMaxJobSize, ConvergenceCheck::kFirstFiller);
  second_.history.assign(kMaxJobSize, ConvergenceCheck::kSecondFiller);
}

// The caller's context does not get ThreeFarMatches. That block also defines entropy tables, and a
// later block that reuses the lost tables would be decoded with those instead of being refused.
void WindowRecovery::start(ZSTD_DCtx& context, uint64_t window) {
  enter_frame(context, first_.history);
  for (Trial* trial : {&first_, &second_}) {
    trial->decoder.start_after(trial->history);
    trial->decoder.decode(bytes_of(ThreeFarMatches()));
  }
  convergence_ = {};
  window_ = window;
  decoded_size_ = 0;
}

bool WindowRecovery::add_block(ConstBytes block, ConstBytes decoded) {
  const std::optional<ConstBytes> second = second_.decoder.decode(block);
  // If the encoder did not use jobs, a block can reuse a lost offset even after convergence. The
  // context and the second decoder have different values for it, so they are still compared.
  if (has_converged()) return second && as_text(*second) == as_text(decoded);
  const std::optional<ConstBytes> first = first_.decoder.decode(block);
  if (!first || !second) return false;
  convergence_.compare(*first, *second);
  decoded_size_ += decoded.size();
  return true;
}

// Agreement alone is not enough. A whole job must have passed too, so that a new one has started
// and replaced the lost offsets.
bool WindowRecovery::has_converged() const {
  return decoded_size_ >= kMaxJobSize && convergence_.length() >= window_;
}

}  // namespace diskport::zstd
