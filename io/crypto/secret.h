#pragma once

#include <filesystem>
#include <optional>

#include "io/base/bytes.h"

namespace diskport {

// Bytes that are wiped when they are destroyed. The size is fixed, so that no reallocation can
// leave a copy behind.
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

// Keeps a crash from writing this process's memory to a file. Call it before a key is read.
void forbid_core_files();

// Reads the whole of a file of up to 1 MiB, which may be a pipe. It forbids core files.
Secret read_secret_file(const std::filesystem::path& path);

// Returns nothing unless the text is valid base64.
std::optional<Secret> decode_base64(std::string_view text);

// Reads a line from a terminal, including its newline. `name` is for error messages.
Secret read_secret_line(int fd, const std::string& name);

}  // namespace diskport
