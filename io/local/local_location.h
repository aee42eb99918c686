#pragma once

#include <sys/stat.h>

#include <filesystem>

#include "io/base/unique_fd.h"
#include "io/file/location.h"

namespace diskport {

// A location in the local file system. Its locks are those that QEMU takes.
class LocalLocation final : public Location {
  struct Private {};

 public:
  // Follows symbolic links.
  static std::shared_ptr<const LocalLocation> find(std::filesystem::path path);
  // Finds a file that is going to be renamed, and gives it that absolute name already.
  static std::shared_ptr<const LocalLocation> find_as(std::filesystem::path path,
                                                      std::filesystem::path name);
  LocalLocation(Private /*key*/, std::filesystem::path path);

  const std::string& name() const override { return path_.native(); }
  const std::string& canonical_name() const override { return real_path_.native(); }
  Kind kind() const override;
  FileId id() const override;
  FileStamp stamp() const override;
  uint64_t allocated_size() const override;
  std::optional<Permissions> permissions() const override;
  bool is_public_from(const std::string& directory) const override;

  bool has_moved() const override;
  bool is_deleted() const override;

  std::shared_ptr<File> open(const FileOptions& options) const override;
  bool is_lockable(bool for_writing) const override;
  bool is_being_written() const override;
  bool is_written_by(uid_t user) const override;
  UniqueFd open_for_keeper() const override;

  LocationPtr resolve(const std::string& name, Fallback fallback) const override;
  bool is_beside(const Location& other) const override;
  LocationPtr find_companion(std::string_view suffix) const override;
  std::vector<std::string> names_in(const std::string& directory) const override;

  void require_listable() const override;
  std::vector<std::string> list(std::span<const std::string_view> skipped) const override;
  std::optional<Kind> kind_of_entry(const std::string& name) const override;

  // The status as it was when the file was found.
  const struct stat& status() const { return status_; }

 private:
  struct stat current_status() const;
  UniqueFd reopen(int flags) const;
  UniqueFd claim_device(int flags) const;

  std::filesystem::path path_;
  // An O_PATH descriptor, which refers to the file without opening it. A directory has none, so
  // that serving one does not keep its file system from being unmounted.
  UniqueFd handle_;
  std::filesystem::path real_path_;
  struct stat status_{};
};

// The name under which the descriptor that holds a file's lock is bequeathed starts with this.
inline constexpr std::string_view kLockBequest = "lock ";

// Makes a File of an open descriptor, without taking a lock. `direct_fd` is either empty or the
// same file opened with O_DIRECT.
std::shared_ptr<File> make_local_file(UniqueFd fd, UniqueFd direct_fd, const std::string& name,
                                      const FileOptions& options);

}  // namespace diskport
