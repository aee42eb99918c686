#pragma once

#include <filesystem>
#include <optional>

#include "io/base/heritage.h"
#include "io/base/json.h"
#include "io/base/unique_fd.h"

namespace diskport {

// A file from which other commands learn about a server in the background. The server keeps it
// locked for as long as it lives, and removes it when it ends cleanly. So a record that exists but
// is not locked means that its server has failed.
class ServerRecord {
 public:
  // The server calls these two. create() fails with EEXIST if there is such a record already.
  static ServerRecord create(const std::filesystem::path& path);
  // Stores the fields of a JSON object, along with the server's process ID.
  // REQUIRES: the text is no shorter than it was before.
  void write(Json fields) const;

  // These pass the record through an upgrade.
  Heirloom heirloom() const { return Heirloom::of(file_.get(), path_); }
  static ServerRecord from(Heirloom heirloom) { return {heirloom.text, std::move(heirloom.fd)}; }

  // Returns nothing if there is no such record, or this user may not read it.
  static std::optional<ServerRecord> open(const std::filesystem::path& path);

  const std::filesystem::path& path() const { return path_; }
  // Returns an empty object if the record holds no JSON.
  Json fields() const;
  // Returns 0 if it is not known.
  pid_t server() const;
  bool is_server_alive() const;
  // Blocks until the server has ended, and returns whether it has removed the record.
  bool wait_for_server() const;
  void remove() const;

 private:
  ServerRecord(std::filesystem::path path, UniqueFd file)
      : path_(std::move(path)), file_(std::move(file)) {}

  bool is_removed() const;

  std::filesystem::path path_;
  UniqueFd file_;
};

}  // namespace diskport
