#pragma once

#include "io/stream/seek_table.h"
#include "io/stream/sequential_stream.h"

namespace diskport {

// A SequentialStream that builds the seek table as it is read, so that one pass indexes both the
// stream and the archive inside it.
//
// It decodes on the caller's thread. Meanwhile the compute threads make a seek point for each
// segment. If the codec is not sure that it can restart at a segment, they decode the segment again
// by itself and compare the bytes. A segment that cannot be decoded by itself is recompressed and
// stored in the index, so every byte stays reachable.
class StreamIndexer final : public SequentialStream {
 public:
  StreamIndexer(std::shared_ptr<File> compressed, const StreamCodec& codec, IndexFile& index)
      : SequentialStream(std::move(compressed), codec, StreamDecoder::Pace::kWholeSegments),
        index_(index) {}

  // Decodes the rest of the stream, writes the remaining seek points, and returns the table.
  Task<SeekTable> finish();
  // Whether an unknown number of bytes is missing at the end. The table then ends with a lost range
  // of up to 1 MiB, so that copying the whole stream fails instead of giving a short copy.
  // REQUIRES: finish() has returned.
  bool has_unknown_end() const { return damage().ends_early && damage().declared_size <= size(); }
  // Waits for the seek points in progress, and discards their failures. Unless finish() has
  // succeeded, this must be awaited before the indexer is destroyed, since those tasks use it.
  Task<> abandon();

 private:
  Task<> on_segment(std::shared_ptr<const Segment> segment) override;
  Task<SeekPoint> make_seek_point(std::shared_ptr<const Segment> segment);
  Task<> take_oldest_point();
  Task<> store_page();
  void note_lost(uint64_t start, uint64_t end);

  IndexFile& index_;
  std::deque<Task<SeekPoint>> pending_;  // started, in stream order
  std::vector<SeekPoint> page_;          // finished, but not yet written
  std::vector<SeekPage> pages_;
  std::vector<LostRange> lost_;  // in order, with gaps between them
};

}  // namespace diskport
