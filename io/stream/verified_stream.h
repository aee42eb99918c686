#pragma once

#include <deque>

#include "io/async/worker_pool.h"
#include "io/file/one_pass_file.h"
#include "io/stream/stream_codec.h"

namespace diskport {

// The decoded bytes of a stream, for a reader that wants all or nothing. A thread of its own
// decodes ahead of the reader.
//
// A checksum comes after the bytes that it covers, so those may turn out to be wrong. The read that
// finds damage throws Damage. Only a reader that has met the end of the stream has verified
// it.
class VerifiedStream final : public OnePassFile {
 public:
  VerifiedStream(std::shared_ptr<File> compressed, const StreamCodec& codec)
      : compressed_(std::move(compressed)),
        decoder_(codec.make_decoder(*compressed_, StreamDecoder::Pace::kWholeSegments)) {}

  const std::string& name() const override { return compressed_->name(); }
  // Waits for the decoder, and discards what it has done. This must be awaited before the stream is
  // destroyed.
  Task<> close();

 private:
  // The result of one call of the decoder.
  struct Step {
    std::optional<Segment> segment;  // Absent at the end of the stream.
    std::string damage;              // What the decoder had found by the end of the segment.
  };

  Task<size_t> read_next(Bytes into) override;
  Task<Step> decode_step();
  Task<> take_step();
  void require_no_damage() const;

  const std::shared_ptr<File> compressed_;
  const std::unique_ptr<StreamDecoder> decoder_;  // Used on thread_ only.
  std::deque<Task<Step>> pending_;                // Started, in stream order.
  Step current_;
  ConstBytes unread_;  // The rest of the current segment.
  WorkerPool thread_{1};
};

}  // namespace diskport
