#include "io/index/index_header.h"

#include "io/base/compression.h"
#include "io/file/read_in_pieces.h"

namespace diskport {
namespace {

constexpr std::string_view kIndexMagic = "diskport index\r\n";

uint32_t crc_of_header(const IndexHeader& header) {
  return crc32_of(bytes_of(header).first(offsetof(IndexHeader, header_crc)));
}

Task<uint32_t> crc_of_body(File& file) {
  if (file.size() > kMaxSizeToVerify) co_return 0;
  co_return co_await crc32_of_file(file, HostOffset(sizeof(IndexHeader)));
}

}  // namespace

Task<> write_index_header(File& file, IndexHeader header) {
  copy_bytes(as_bytes(kIndexMagic), header.magic);
  header.version = kIndexVersion;
  header.file_size = file.size();
  header.body_crc = co_await crc_of_body(file);
  co_await rewrite_index_header(file, header);
}

Task<> rewrite_index_header(File& file, IndexHeader header) {
  header.header_crc = crc_of_header(header);
  co_await file.write(HostOffset(0), bytes_of(header));
}

Task<std::optional<IndexHeader>> read_index_header(File& file) {
  IndexHeader header;
  co_await file.read_some(HostOffset(0), writable_bytes_of(header));
  if (as_text(header.magic) != kIndexMagic || header.header_crc != crc_of_header(header) ||
      header.version != kIndexVersion) {
    co_return std::nullopt;
  }
  co_return header;
}

Task<bool> is_index_intact(File& file, const IndexHeader& header, uint64_t max_size) {
  if (header.file_size != file.size()) co_return false;
  if (file.size() > max_size) co_return true;
  const uint32_t crc = co_await crc_of_body(file);
  co_return crc == header.body_crc;
}

}  // namespace diskport
