#pragma once

#include <fstream>

#include "server/files/guest_system.h"
#include "tests/support/helpers.h"

namespace diskport::test {

// A mounted guest whose volumes are plain directories, beside a file of the host.
class FakeGuest {
 public:
  FakeGuest() { put(scratch_ / "secret", "host"); }

  MountOutcome& add_volume(const std::string& name, const std::string& type,
                           std::vector<std::string> tags = {}) {
    std::filesystem::create_directories(at(name));
    return guest_.volumes.emplace_back(
        MountOutcome{.name = name,
                     .content = {.type = type, .usage = "filesystem"},
                     .may_hold_files = true,
                     .tags = std::move(tags),
                     .is_mounted = true,
                     .driver_directory = at(name)});
  }

  // `path` starts with the name of a volume.
  std::filesystem::path at(const std::string& path) const { return guest_.directory / path; }
  std::filesystem::path on_host(const std::string& name) const { return scratch_ / name; }
  void write(const std::string& path, const std::string& text) const { put(at(path), text); }
  void link(const std::string& path, const std::string& target) const {
    std::filesystem::create_directories(at(path).parent_path());
    std::filesystem::create_symlink(target, at(path));
  }

  GuestSystem system(const std::string& volume = "", const std::string& path = "/") const {
    return {guest_, volume, path};
  }

  // Returns the content of a file, "missing", or else the message of the failure.
  std::string read(const std::string& path, const std::string& volume = "") const {
    try {
      const GuestSystem found = system(volume, path);
      return content_of(path_of_descriptor(found.tree().find(found.path_for(path)).handle->get()));
    } catch (const NoSuchFile&) {
      return "missing";
    } catch (const Error& error) {
      return error.what();
    }
  }

  static std::string content_of(const std::filesystem::path& path) {
    std::string text;
    std::getline(std::ifstream(path), text, '\0');
    return text;
  }

 private:
  static void put(const std::filesystem::path& path, const std::string& text) {
    std::filesystem::create_directories(path.parent_path());
    std::ofstream(path) << text;
  }

  const TemporaryDirectory scratch_;
  MountedGuest guest_{.source = "guest", .directory = scratch_ / "mounted"};
};

}  // namespace diskport::test
