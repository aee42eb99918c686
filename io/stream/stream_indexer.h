#pragma once

#include "io/stream/seek_table.h"
#include "io/stream/sequential_stream.h"

namespace diskport {

// A SequentialStream that builds the seek table as it is read, so that one pass serves both the
// stream and the archive inside it. It decodes on the caller's thread, and meanwhile proves seek
// points on the compute threads. A segment with no seek point that holds is stored in the index.
class StreamIndexer final : public SequentialStream {
 public:
  StreamIndexer(std::shared_ptr<File> compressed, const StreamCodec& codec, IndexFile& index)
      : SequentialStream(std::move(compressed), codec, StreamDecoder::Pace::kWholeSegments),
        index_(index) {}

  // Decodes the rest of the stream.
  Task<SeekTable> finish();
  // After finish(): whether an unknown number of bytes is missing at the end. A lost range of up to
  // 1 MiB then stands for them, so that a copy of the whole does not succeed.
  bool has_unknown_end() const { return damage().ends_early && damage().declared_size <= size(); }
  // Call this before dropping the indexer if anything has failed.
  Task<> abandon();

 private:
  Task<> on_segment(std::shared_ptr<const Segment> segment) override;
  Task<SeekPoint> make_seek_point(std::shared_ptr<const Segment> segment);
  Task<> take_oldest_point();
  Task<> store_page();
  void note_lost(uint64_t start, uint64_t end);

  IndexFile& index_;
  std::deque<Task<SeekPoint>> pending_;
  std::vector<SeekPoint> page_;
  std::vector<SeekPage> pages_;
  std::vector<LostRange> lost_;
};

}  // namespace diskport
