#pragma once

#include <set>

#include "io/async/async_mutex.h"
#include "io/async/cache.h"
#include "io/stream/read_pattern.h"
#include "io/stream/seek_table.h"

namespace diskport {

// Gives random access to the decoded bytes of an indexed stream. Segments are decoded on the
// compute threads and kept in the cache. For a sequential reader, the following ones are decoded in
// advance.
class SeekableStream final : public File, public std::enable_shared_from_this<SeekableStream> {
 public:
  // `start` may hold the first decoded bytes, which can then be read without their whole segment.
  static Task<std::shared_ptr<File>> open(std::shared_ptr<File> compressed,
                                          const StreamCodec& codec,
                                          std::shared_ptr<IndexFile> index, SeekTable table,
                                          Cache& cache, Buffer start = {});
  SeekableStream(std::shared_ptr<File> compressed, const StreamCodec& codec,
                 std::shared_ptr<IndexFile> index, uint64_t size, Cache& cache);

  const std::string& name() const override { return compressed_->name(); }
  uint64_t size() const override { return size_; }
  Task<size_t> read_some(HostOffset offset, Bytes into) override;
  ReadableExtent readable_extent(HostOffset offset, uint64_t length) const override;
  Task<> prefetch(HostOffset offset, uint64_t length) override;

 private:
  Task<SeekPoint> find_point(uint64_t position);
  Task<Cache::Block> segment_of(SeekPoint point);
  Task<Buffer> decode(SeekPoint point);
  Task<> decode_ahead(uint64_t from, uint64_t length);
  static Task<> decode_in_background(std::shared_ptr<SeekableStream> self, SeekPoint point);

  const std::shared_ptr<File> compressed_;
  const StreamCodec& codec_;
  const std::shared_ptr<IndexFile> index_;
  const uint64_t size_;
  Cache& cache_;
  Buffer start_;
  Buffer pages_;  // SeekPage
  Buffer lost_;   // LostRange
  Cache::Partition points_;
  Cache::Partition segments_;
  const size_t max_decoders_;
  AsyncMutex decoders_;  // Limits the segments being decoded, and so the memory that they take.
  ReadPattern pattern_;

  std::mutex ahead_mutex_;    // Guards ahead_.
  std::set<uint64_t> ahead_;  // the starts of the segments being decoded in the background
};

}  // namespace diskport
