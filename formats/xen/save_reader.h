#pragma once

#include <bit>

#include "formats/driver/driver.h"
#include "io/base/byte_reader.h"
#include "io/base/host_range.h"
#include "io/file/file_cursor.h"

namespace diskport::xen {

// A save ends too soon. Any other damage is a DamagedArchive.
struct CutShort : ErrorWithCode<ENODATA> {
  using ErrorWithCode::ErrorWithCode;
};

// Fields whose byte order is known only at run time.
class Fields : public ByteReader {
 public:
  Fields(ConstBytes bytes, std::endian order) : ByteReader(bytes), order_(order) {}

  uint64_t number(size_t width) {
    uint64_t value = 0;
    for (size_t shift = 0; const uint8_t byte : take(width)) {
      value = order_ == std::endian::big ? (value << 8) | byte : value | (uint64_t{byte} << shift);
      shift += 8;
    }
    return value;
  }
  uint32_t u32() { return static_cast<uint32_t>(number(4)); }

 private:
  std::endian order_;
};

// Reads a save front to back, without reading what it skips. The messages of its errors
// give the offset and the cause, but not the file.
class SaveReader {
 public:
  explicit SaveReader(File& file) : cursor_(file, kMinReadSize) {}

  HostOffset position() const { return cursor_.position(); }
  // The size of a compressed file is final only once its end has been reached.
  uint64_t file_size() const { return cursor_.file().size(); }

  // What these return is valid until the next call. If the file ends too soon, peek() returns fewer
  // bytes, and the others throw a CutShort that names `what`.
  Task<Fields> take(uint64_t length, std::endian order, std::string_view what);
  Task<uint64_t> take_number(size_t width, std::endian order, std::string_view what);
  Task<std::string_view> peek(uint64_t length);
  Task<HostRange> skip(uint64_t length, std::string_view what);

  // Everything that is taken or skipped between these two calls is read and goes into a CRC-32.
  void begin_crc() { crc_ = 0; }
  uint32_t end_crc() { return *std::exchange(crc_, std::nullopt); }

  // Makes later errors give the current position as their offset.
  void begin_item() { item_ = position(); }
  std::string located(std::string_view cause) const {
    return fmt::format("at offset {}: {}", item_, cause);
  }

  // Throws DamagedArchive unless `is_valid` is true.
  template <typename... Args>
  void require(bool is_valid, fmt::format_string<Args...> cause, Args&&... args) const {
    if (!is_valid) throw DamagedArchive(located(fmt::format(cause, std::forward<Args>(args)...)));
  }

 private:
  // Reads are small so that they fetch little of the page data between two headers.
  static constexpr uint64_t kMinReadSize = 64;

  [[noreturn]] void fail_as_cut_short(std::string_view what) const;

  FileCursor cursor_;
  HostOffset item_;
  std::optional<uint32_t> crc_;
};

}  // namespace diskport::xen
