#include "formats/xen/save_reader.h"

#include "io/base/compression.h"

namespace diskport::xen {

void SaveReader::fail_as_cut_short(std::string_view what) const {
  throw CutShort(located(
      fmt::format("the save is cut short: it ends at offset {}, in {}", file_size(), what)));
}

Task<Fields> SaveReader::take(uint64_t length, std::endian order, std::string_view what) {
  const ConstBytes ahead = co_await cursor_.peek(length);
  if (ahead.size() < length) fail_as_cut_short(what);
  cursor_.advance(length);
  if (crc_) crc_ = crc32_of(ahead.first(length), *crc_);
  co_return Fields(ahead.first(length), order);
}

Task<uint64_t> SaveReader::take_number(size_t width, std::endian order, std::string_view what) {
  Fields fields = co_await take(width, order, what);
  co_return fields.number(width);
}

Task<std::string_view> SaveReader::peek(uint64_t length) {
  const ConstBytes ahead = co_await cursor_.peek(length);
  co_return as_text(ahead).substr(0, length);
}

Task<HostRange> SaveReader::skip(uint64_t length, std::string_view what) {
  constexpr uint64_t kMaxSaveSize = uint64_t{1} << 60;
  const HostRange skipped{position(), length};
  require(fits(position().value(), length, kMaxSaveSize), "the length of {} is impossible", what);
  while (crc_ && position() < skipped.end()) {
    co_await take(std::min(skipped.end() - position(), kMiB), std::endian::little, what);
  }
  cursor_.advance(skipped.end() - position());
  co_await cursor_.peek(1);  // A compressed file learns its size only by being read.
  if (position().value() > file_size()) fail_as_cut_short(what);
  co_return skipped;
}

}  // namespace diskport::xen
