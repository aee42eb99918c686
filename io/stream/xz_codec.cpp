// liblzma cannot save the state of a decoder, so an xz stream can be entered only at a block. A
// file of several blocks is read through its own index. Any other is stored whole in diskport's
// index.
#include "io/base/error.h"
#include "io/base/text.h"
#include "io/stream/liblzma_functions.h"
#include "io/stream/stream_codec.h"
#include "io/stream/xz_blocks.h"

namespace diskport {
namespace xz {
namespace {

constexpr std::string_view kMagic{"\xfd\x37zXZ\0", 6};

class Decoder final : public StreamDecoder {
 public:
  using StreamDecoder::StreamDecoder;

 private:
  Task<> fill(Segment& segment) override {
    // A read decodes a whole stored segment, so smaller ones make random reads quicker.
    const uint64_t limit = is_peeking() ? 16 * kKiB : 2 * kMiB;
    segment.kind = Segment::kUnreachable;
    if (!is_in_stream_) co_await begin_stream();
    while (is_in_stream_ && !has_ended() && segment.size < limit)
      segment.size += co_await step(segment.room().first(limit - segment.size));
  }

  // Streams may be concatenated, with groups of four zero bytes between them.
  Task<> begin_stream() {
    constexpr size_t kPaddingUnit = 4;
    ConstBytes head = co_await input().peek(kMagic.size());
    while (head.size() >= kPaddingUnit && is_all_zero(head.first(kPaddingUnit))) {
      const size_t zeros = std::min(as_text(head).find_first_not_of('\0'), head.size());
      input().advance(align_down(zeros, kPaddingUnit));
      head = co_await input().peek(kMagic.size());
    }
    if (!as_text(head).starts_with(kMagic)) co_return co_await end_at_trailing_bytes();
    if (liblzma().lzma_stream_decoder(&stream_, kMaxDictionarySize + kMiB, 0) != LZMA_OK)
      throw std::bad_alloc();
    is_in_stream_ = true;
  }

  // Returns the size of the output.
  Task<uint64_t> step(Bytes out) {
    const ConstBytes in = co_await input().peek(1);
    const lzma_ret status = stream_.run(in, out);
    input().advance(in.size() - stream_.avail_in);
    if (status == LZMA_STREAM_END) {
      is_in_stream_ = false;
      note_end_of_frame();
    } else if (status == LZMA_MEMLIMIT_ERROR || status == LZMA_OPTIONS_ERROR) {
      fail(ENOTSUP,
           "{}: this xz stream needs a dictionary of over {} or an unknown filter; decompress it "
           "with `xz -d` first",
           input().file().name(), human_size(kMaxDictionarySize));
    } else if (status == LZMA_BUF_ERROR) {
      end_cut_short();
    } else if (status != LZMA_OK) {
      // liblzma reports a failed checksum like any other corruption, and one block can be the
      // whole file.
      note_unlocated_damage("is corrupt or fails its checksum");
      end_corrupt("");
    }
    co_return out.size() - stream_.avail_out;
  }

  Task<> reenter() override { co_return end_for_good(); }

  LzmaStream stream_;
  bool is_in_stream_ = false;
};

class Codec final : public StreamCodec {
 public:
  std::string_view name() const override { return "xz"; }
  std::string_view suffix() const override { return ".xz"; }
  bool recognises(ConstBytes head) const override { return as_text(head).starts_with(kMagic); }

  std::unique_ptr<StreamDecoder> make_decoder(File& file, StreamDecoder::Pace pace) const override {
    return std::make_unique<Decoder>(file, pace);
  }

  // No segment is restartable, so only a damaged index can lead here.
  bool decode(uint32_t /*entry*/, ConstBytes /*history*/, ConstBytes /*input*/,
              Bytes /*out*/) const override {
    return false;
  }

  Task<std::shared_ptr<File>> open_by_own_index(const std::shared_ptr<File>& compressed,
                                                Cache& cache, bool salvages) const override {
    return open_blocks(compressed, cache, salvages);
  }
};

}  // namespace
}  // namespace xz

const StreamCodec& xz_codec() {
  static const xz::Codec instance;
  return instance;
}

}  // namespace diskport
