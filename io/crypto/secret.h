#pragma once

#include <filesystem>

#include "io/base/bytes.h"

namespace diskport {

// Bytes that are wiped when they go. The size is fixed, so they are never left behind by a move.
class Secret {
 public:
  explicit Secret(size_t size = 0) : bytes_(size) {}
  explicit Secret(ConstBytes bytes) : bytes_(bytes.begin(), bytes.end()) {}
  Secret(Secret&&) noexcept = default;
  Secret& operator=(Secret&& other) noexcept {
    bytes_.swap(other.bytes_);
    return *this;
  }
  ~Secret() {
    if (!bytes_.empty()) explicit_bzero(bytes_.data(), bytes_.size());
  }

  Bytes bytes() { return bytes_; }
  ConstBytes bytes() const { return bytes_; }
  size_t size() const { return bytes_.size(); }

 private:
  ByteVector bytes_;
};

// All of a small file that holds a secret. It may be a pipe.
Secret read_secret_file(const std::filesystem::path& path);

Secret read_secret_line(int fd, const std::string& name);

}  // namespace diskport
