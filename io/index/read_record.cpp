#include "io/index/read_record.h"

#include "io/base/buffer.h"
#include "io/base/byte_reader.h"
#include "io/base/compression.h"

namespace diskport {
namespace {

constexpr uint64_t kMaxRecordedLength = 2 * kMiB;
// This takes 64 MiB, and is enough for an archive of 8 TiB.
constexpr size_t kMaxRecordedRanges = size_t{4} << 20;
constexpr size_t kRangesComparedAtOnce = 8;

Task<> compare_range(File& file, RecordedRange range, bool& is_same) {
  const Buffer bytes(std::min<uint64_t>(range.length, kMaxRecordedLength));
  const size_t got = co_await file.read_some(HostOffset(range.offset), bytes.bytes());
  if (got != range.length || crc32_of(bytes.bytes()) != range.crc) is_same = false;
}

}  // namespace

Task<size_t> RecordingFile::read_some(HostOffset offset, Bytes into) {
  const size_t got = co_await inner().read_some(offset, into);
  add(offset.value(), into.first(got));
  co_return got;
}

void RecordingFile::add(uint64_t offset, ConstBytes bytes) {
  if (bytes.empty()) return;
  if (offset < run_start_ || offset > run_end_) run_start_ = run_end_ = offset;
  bytes = bytes.subspan(std::min(bytes.size(), run_end_ - offset));
  while (!bytes.empty() && ranges_.size() <= kMaxRecordedRanges) {
    if (run_start_ == run_end_ || ranges_.back().length == kMaxRecordedLength)
      ranges_.push_back({.offset = run_end_});
    RecordedRange& range = ranges_.back();
    const ConstBytes added = bytes.first(std::min(bytes.size(), kMaxRecordedLength - range.length));
    range.length += static_cast<uint32_t>(added.size());
    range.crc = crc32_of(added, range.crc);
    run_end_ += added.size();
    bytes = bytes.subspan(added.size());
  }
}

ByteVector RecordingFile::record() const {
  ByteVector record;
  if (ranges_.size() > kMaxRecordedRanges) return record;
  append(record, bytes_of(Le64(size())));
  append(record, bytes_of_array(ranges_));
  return record;
}

Task<bool> reads_as_recorded(File& file, ConstBytes record) {
  ByteReader reader(record);
  bool is_same = reader.take<Le64>() == file.size() && reader.ok();
  std::span<const RecordedRange> ranges = array_in<RecordedRange>(reader.take(reader.remaining()));
  while (is_same && !ranges.empty()) {
    std::vector<Task<>> comparisons;
    for (; !ranges.empty() && comparisons.size() < kRangesComparedAtOnce;
         ranges = ranges.subspan(1))
      comparisons.push_back(compare_range(file, ranges.front(), is_same));
    co_await when_all(comparisons);
  }
  co_return is_same;
}

}  // namespace diskport
