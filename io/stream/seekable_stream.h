#pragma once

#include "io/stream/decoded_file.h"
#include "io/stream/seek_table.h"

namespace diskport {

// Gives random access to the decoded bytes of an indexed stream. Its blocks are the segments.
class SeekableStream final : public DecodedFile {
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
  // A stream has no holes, so its seek points need not be searched for any.
  Task<FileExtent> extent_at(HostOffset /*offset*/, uint64_t length) override {
    co_return FileExtent{.length = length, .is_hole = false};
  }

 private:
  class PausedSegment;

  Task<Block> block_at(uint64_t position) override;
  Task<Decoded> decode(Block block, uint64_t needed) override;
  Task<SeekPoint> find_point(uint64_t position);
  Task<Buffer> read_blob(SeekPoint point) const;
  Task<Buffer> read_input(SeekPoint point) const;
  Decoded decode_segment(const SeekPoint& point, Buffer history, ConstBytes input,
                         uint64_t needed) const;
  void require_same_input(const SeekPoint& point, ConstBytes input) const;
  [[noreturn]] void report_decay(const SeekPoint& point) const;

  const std::shared_ptr<File> compressed_;
  const StreamCodec& codec_;
  const std::shared_ptr<IndexFile> index_;
  const uint64_t size_;
  Cache& cache_;
  Buffer start_;
  Buffer pages_;  // SeekPage
  Buffer lost_;   // LostRange
  Cache::Partition points_;
};

}  // namespace diskport
