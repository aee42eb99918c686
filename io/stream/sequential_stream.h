#pragma once

#include <deque>

#include "io/stream/stream_codec.h"

namespace diskport {

// The decoded bytes of a stream that has no index, for one reader that goes front to back. Lost
// segments read as zeros, so use it only to find an archive's structure, never to serve data.
class SequentialStream : public File {
 public:
  // A read may start this far before the start of the previous one. Going further back may restart
  // the decoder, or fail if the pace is kWholeSegments.
  static constexpr uint64_t kLookBack = 4 * kMiB;

  SequentialStream(std::shared_ptr<File> compressed, const StreamCodec& codec,
                   StreamDecoder::Pace pace)
      : compressed_(std::move(compressed)),
        codec_(codec),
        pace_(pace),
        decoder_(codec.make_decoder(*compressed_, pace)) {}

  const std::string& name() const override { return compressed_->name(); }
  uint64_t size() const override;
  Task<size_t> read_some(HostOffset offset, Bytes into) override;

  // Reports lost ranges only among the segments that were read most recently.
  ReadableExtent readable_extent(HostOffset offset, uint64_t length) const override;

  // See StreamDecoder.
  void bridge_damage_with(uint64_t gap) { decoder_->bridge_damage_with(gap); }
  void allow_guesses() { decoder_->allow_guesses(); }
  bool has_unproven_guess() const { return decoder_->has_unproven_guess(); }
  const StreamDamage& damage() const { return decoder_->damage(); }

 protected:
  // This is called once for each segment, in order.
  virtual Task<> on_segment(std::shared_ptr<const Segment> /*segment*/) { co_return; }

  // Drops the segments that end at or before `keep_from`, and decodes one more. Returns false at
  // the end of the stream.
  Task<bool> advance(uint64_t keep_from);
  File& compressed() const { return *compressed_; }
  const StreamCodec& codec() const { return codec_; }

 private:
  void rewind();

  const std::shared_ptr<File> compressed_;
  const StreamCodec& codec_;
  const StreamDecoder::Pace pace_;
  std::unique_ptr<StreamDecoder> decoder_;
  std::deque<std::shared_ptr<const Segment>> recent_;
  uint64_t decoded_ = 0;
  bool is_at_end_ = false;
};

}  // namespace diskport
