#pragma once

#include "io/base/error.h"
#include "io/file/file.h"

namespace diskport::test {

// A file in memory. Growing it past `capacity` fails with ENOSPC. It is not thread-safe.
class MemoryFile : public File {
 public:
  explicit MemoryFile(ByteVector content = {}, uint64_t capacity = 64 * kMiB)
      : bytes_(std::move(content)), capacity_(capacity) {}

  const ByteVector& bytes() const { return bytes_; }

  const std::string& name() const override { return name_; }
  uint64_t size() const override { return bytes_.size(); }
  bool is_resizable() const override { return true; }

  Task<size_t> read_some(HostOffset offset, Bytes into) override {
    const ConstBytes rest = ConstBytes(bytes_).subspan(std::min(offset.value(), size()));
    copy_bytes(rest.first(std::min(rest.size(), into.size())), into);
    co_return std::min(rest.size(), into.size());
  }

  Task<> write(HostOffset offset, ConstBytes data) override {
    put(offset.value(), data);
    co_return;
  }

  Task<bool> try_zero(HostOffset offset, uint64_t length,
                      AllocationMode /*allocation_mode*/) override {
    clear(offset.value(), length);
    co_return true;
  }

  Task<> discard(HostOffset offset, uint64_t length) override {
    co_await try_zero(offset, length, AllocationMode::kSparse);
  }

  Task<> resize(uint64_t size, AllocationMode /*allocation_mode*/) override {
    set_size(size);
    co_return;
  }

 private:
  void set_size(uint64_t size) {
    if (size > capacity_) fail(ENOSPC, "the memory file is full");
    bytes_.resize(size);
  }

  void put(uint64_t offset, ConstBytes data) {
    if (data.empty()) return;
    set_size(std::max(size(), offset + data.size()));
    copy_bytes(data, Bytes(bytes_).subspan(offset));
  }

  void clear(uint64_t offset, uint64_t length) {
    if (offset < size())
      zero_bytes(Bytes(bytes_).subspan(offset, std::min(length, size() - offset)));
  }

  const std::string name_ = "memory";
  ByteVector bytes_;
  uint64_t capacity_;
};

}  // namespace diskport::test
