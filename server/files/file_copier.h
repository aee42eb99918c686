#pragma once

#include <map>
#include "server/files/guest_tree.h"

namespace diskport {

// Copies a guest's files to the host, with their times, modes, holes and links, and for root their
// owners. It follows no link below the directory that it is given, and a file appears under its
// name only when it is complete. The calls block.
class FileCopier {
 public:
  // Is called for each file that cannot be copied, after which the copy goes on.
  using FailureHandler = std::function<void(const Error&)>;

  FileCopier(const GuestTree& tree, std::filesystem::path directory, bool overwrites,
             FailureHandler on_failure);

  // Copies a file, or a directory with all that is in it, to `name` in the directory.
  void copy(const GuestFile& file, const std::string& name);
  // Copies what is in a directory of the guest.
  void copy_entries(const GuestFile& directory) { copy_entries(directory, top_.get(), ""); }

 private:
  struct Destination;
  // Subvolumes have inode numbers of their own, and FUSE hides their devices.
  using Identity = std::tuple<const MountOutcome*, dev_t, ino_t, off_t, time_t, long>;
  struct EarlierCopy {
    std::filesystem::path path;  // It is relative to `top_`.
    dev_t device;
    ino_t inode;
  };

  void copy_entries(const GuestFile& directory, int into, const std::filesystem::path& path);
  void copy_any(const GuestFile& file, const Destination& to);
  void copy_directory(const GuestFile& directory, const Destination& to);
  void copy_regular(const GuestFile& file, const Destination& to);
  void copy_link(const GuestFile& link, const Destination& to) const;
  bool link_to(const EarlierCopy& earlier, const Destination& to) const;
  void require_replaceable(const Destination& to) const;

  const GuestTree& tree_;
  const std::filesystem::path directory_;
  const UniqueFd top_;
  const bool overwrites_;
  const FailureHandler on_failure_;
  std::map<Identity, EarlierCopy> hard_links_;
};

// Writes a regular file's bytes at the descriptor's position.
void stream_guest_file(const GuestFile& file, int output, std::string_view output_name);

}  // namespace diskport
