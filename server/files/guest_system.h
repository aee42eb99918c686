#pragma once

#include "server/files/guest_tree.h"
#include "server/mount/mounting.h"

namespace diskport {

// The operating system of a mounted guest, or one volume of it. The calls block.
class GuestSystem {
 public:
  // `volume` names the root as `diskport volumes` does, perhaps with a subvolume after it. If it is
  // empty, there must be one system that has paths like `first_path`, or else only one file system.
  // `guest` must outlive this.
  GuestSystem(const MountedGuest& guest, const std::string& volume, std::string_view first_path);

  const GuestTree& tree() const { return tree_; }
  // Returns a path as the user has typed it in the form that the tree takes.
  std::string path_for(std::string typed) const;

 private:
  GuestTree tree_;
  bool is_chosen_;
};

}  // namespace diskport
