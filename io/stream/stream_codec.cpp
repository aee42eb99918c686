#include "io/stream/stream_codec.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cctype>

#include "io/base/assert.h"
#include "io/base/log.h"

namespace diskport {

Task<std::optional<Segment>> StreamDecoder::next() {
  if (input_.position() == HostOffset(0)) {
    const ConstBytes head = co_await input_.peek(magic_.size());
    copy_bytes(head.first(std::min(head.size(), magic_.size())), magic_);
  }
  while (!has_ended()) {
    Segment segment;
    segment.start = position_;
    segment.buffer = Buffer(Segment::kMaxSize);
    co_await fill(segment);
    DISKPORT_ASSERT(segment.size <= Segment::kMaxSize);
    if (has_ended() && !damage_.cause.empty()) co_await distrust_zero_filled_end();
    position_ += segment.size;
    if (segment.size == 0) continue;
    if (segment.kind == Segment::kLost) {
      segment.buffer = Buffer();
    } else if (segment.size <= Segment::kMaxSize / 8) {
      // Readers keep recent segments, so a small one must not hold on to a full-size buffer.
      segment.buffer = Buffer::copy_of(segment.bytes());
    }
    co_return segment;
  }
  if (!gap_) co_return std::nullopt;
  co_return co_await bridge_damage(*gap_);
}

// Resumes after corruption, and returns the kLost segment that stands for what was skipped.
Task<std::optional<Segment>> StreamDecoder::bridge_damage(uint64_t gap_size) {
  // Each attempt may decode megabytes, so a file full of false starts must not get unlimited tries.
  constexpr int kMaxReentries = 4096;
  block_starts_.clear();
  while (state_ == State::kAtCorruption && reentries_++ < kMaxReentries) {
    state_ = State::kDecoding;
    co_await reenter();
  }
  if (state_ == State::kAtCorruption) {
    damage_.cause += fmt::format(", and too often to go on past byte {}", input_.position());
    end_for_good();
  }
  if (has_ended()) co_return std::nullopt;
  Segment gap;
  gap.kind = Segment::kLost;
  gap.start = position_;
  gap.size = gap_size;
  // trusted_size would cut the stream off before the damage. Now that the stream goes on, the
  // untrusted bytes become part of the lost range instead.
  gap.distrusted = position_ - std::min(position_, std::exchange(damage_.trusted_size, UINT64_MAX));
  position_ += gap.size;
  co_return gap;
}

void StreamDecoder::note_block_start(uint64_t position) {
  constexpr size_t kDistrustedBlocks = 3;
  if (!block_starts_.empty() && block_starts_.back() == position) return;
  if (block_starts_.size() == kDistrustedBlocks) block_starts_.erase(block_starts_.begin());
  block_starts_.push_back(position);
}

// A frame that ends normally confirms its blocks. That does not hold after a re-entry or a failed
// checksum, when garbage may only have looked like a last block.
void StreamDecoder::note_end_of_frame(bool is_confirmed) {
  ++frames_;
  is_end_confirmed_ = is_confirmed;
  if (reentries_ == 0 && !damage_.is_unlocated) block_starts_.clear();
}

void StreamDecoder::note_unverified() {
  constexpr std::string_view kWarning = ", and further damage could go unnoticed";
  if (!damage_.cause.ends_with(kWarning)) damage_.cause += kWarning;
}

void StreamDecoder::note_damage(std::string_view cause) {
  if (!damage_.cause.empty()) return;
  damage_.cause = fmt::format("the compressed stream {} near byte {}", cause, input_.position());
}

void StreamDecoder::note_unlocated_damage(std::string_view cause) {
  if (!damage_.is_unlocated) damage_.cause.clear();
  note_damage(cause);
  damage_.is_unlocated = true;
}

void StreamDecoder::end_cut_short() {
  note_damage("is cut short");
  damage_.ends_early = true;
  end_for_good();
}

void StreamDecoder::end_corrupt(std::string_view cause) {
  note_damage(fmt::format("is corrupt ({})", cause));
  damage_.ends_early = true;
  distrust_last_blocks();
  state_ = State::kAtCorruption;
}

void StreamDecoder::distrust_last_blocks() {
  if (!block_starts_.empty()) damage_.trusted_size = block_starts_.front();
}

// An interrupted copy into a preallocated file leaves zeros at its end. Zeros can decode without an
// error, so the last blocks of such a file may be wrong even if it only seems to be cut short.
Task<> StreamDecoder::distrust_zero_filled_end() {
  File& file = input_.file();
  if (file.size() == File::kUnknownSize) co_return;
  ByteVector last(std::min<uint64_t>(file.size(), 8));
  co_await file.read(HostOffset(file.size() - last.size()), last);
  if (is_all_zero(last)) distrust_last_blocks();
}

// Publishers append signatures to their downloads. A last frame whose header is damaged must not
// pass for one, since the disk would then silently lose its end. So an appendix is short and has no
// trace of a frame. After several frames, where one more is to be expected, it must also be text.
Task<bool> StreamDecoder::is_at_appendix() {
  constexpr uint64_t kMaxAppendixSize = 16 * kKiB;
  const ConstBytes rest = co_await input_.peek(kMaxAppendixSize + 1);
  if (!is_end_confirmed_ || !damage_.cause.empty() || rest.size() > kMaxAppendixSize ||
      rest.size() < magic_.size())
    co_return false;
  size_t equal_bytes = 0;
  for (size_t at = 0; at < magic_.size(); ++at) equal_bytes += rest[at] == magic_[at] ? 1 : 0;
  if (equal_bytes > 1 || !std::ranges::search(rest, magic_).empty()) co_return false;
  co_return frames_ == 1 || std::ranges::all_of(rest, [](uint8_t byte) {
    return std::isprint(byte) != 0 || std::isspace(byte) != 0;
  });
}

Task<> StreamDecoder::end_at_trailing_bytes() {
  end_for_good();
  const HostOffset end = input_.position();
  const bool has_appendix = co_await is_at_appendix();
  for (;;) {
    const ConstBytes rest = co_await input_.peek(1);
    if (rest.empty()) co_return;
    if (!is_all_zero(rest)) break;
    input_.advance(rest.size());
  }
  if (has_appendix) {
    if (!is_peeking())
      log::warning(
          "{}: ignoring what follows the compressed stream from byte {} on, such as a signature",
          input_.file().name(), end);
    co_return;
  }
  note_damage("goes on with other bytes");
  distrust_last_blocks();
  state_ = State::kAtCorruption;
}

void StreamDecoder::extend_history(ByteVector& history, ConstBytes decoded, size_t limit) {
  decoded = decoded.last(std::min(decoded.size(), limit));
  const size_t kept = std::min(history.size(), limit - decoded.size());
  history.erase(history.begin(), history.end() - static_cast<ptrdiff_t>(kept));
  append(history, decoded);
}

namespace {

auto all_codecs() {
  return std::array{&zstd_codec(), &gzip_codec(), &lzop_codec(), &xz_codec(), &bzip2_codec()};
}

}  // namespace

bool is_stream_suffix(std::string_view suffix) {
  return std::ranges::count(all_codecs(), suffix, &StreamCodec::suffix) != 0;
}

const StreamCodec* recognise_stream(ConstBytes head) {
  for (const StreamCodec* codec : all_codecs()) {
    if (codec->recognises(head)) return codec;
  }
  return nullptr;
}

}  // namespace diskport
