#include "formats/container/member_set.h"

#include <algorithm>
#include <filesystem>

namespace diskport {
namespace {

// The container holds the lock for all its members.
class MemberLocation final : public Location {
 public:
  MemberLocation(std::shared_ptr<const MemberSet> set, MemberFile member)
      : set_(std::move(set)),
        member_(std::move(member)),
        name_(set_->container().name() + "/" + member_.name),
        canonical_name_(set_->container().canonical_name() + "/" + member_.name) {}

  const std::string& name() const override { return name_; }
  const std::string& canonical_name() const override { return canonical_name_; }
  Kind kind() const override { return Kind::kFile; }
  bool is_read_only() const override { return true; }
  FileId id() const override {
    return fmt::format("member:{}:{}", set_->container().id(), member_.name);
  }
  FileStamp stamp() const override { return set_->container().stamp(); }
  uint64_t allocated_size() const override { return member_.file->size(); }
  bool is_public_from(const std::string& directory) const override {
    return set_->container().is_public_from(directory);
  }

  std::shared_ptr<File> open(const FileOptions& /*options*/) const override { return member_.file; }
  bool is_lockable(bool for_writing) const override { return !for_writing; }
  bool is_being_written() const override { return false; }

  LocationPtr resolve(const std::string& name, Fallback /*fallback*/) const override {
    return set_->locate(member_named_in(member_.name, name));
  }
  // Whoever made the container has chosen all that is in it, so any member may name any other.
  bool is_beside(const Location& other) const override {
    return is_below(other.canonical_name(), set_->container().canonical_name());
  }

  std::vector<std::string> names_in(const std::string& directory) const override {
    const std::string prefix = member_named_in(member_.name, "./" + directory + "/");
    std::vector<std::string> names;
    for (const MemberFile& other : set_->members()) {
      if (other.name.starts_with(prefix))
        names.push_back(
            other.name.substr(prefix.size(), other.name.find('/', prefix.size()) - prefix.size()));
    }
    std::ranges::sort(names);
    return names;
  }

 private:
  const std::shared_ptr<const MemberSet> set_;
  const MemberFile member_;
  const std::string name_;
  const std::string canonical_name_;
};

}  // namespace

void MemberSet::add(MemberFile member) {
  std::erase_if(members_, [&](const MemberFile& earlier) { return earlier.name == member.name; });
  members_.push_back(std::move(member));
}

const MemberFile* MemberSet::find(std::string_view name) const {
  const auto found = std::ranges::find(members_, name, &MemberFile::name);
  return found == members_.end() ? nullptr : &*found;
}

LocationPtr MemberSet::locate(const std::string& name) const {
  const MemberFile* member = find(name);
  if (member == nullptr) fail(ENOENT, "{} has no member {}", container_->name(), name);
  if (member->location) return member->location;
  return std::make_shared<MemberLocation>(shared_from_this(), *member);
}

// Like an absolute path on a host, one in a container starts at its root.
std::string member_named_in(const std::string& from, const std::string& relative) {
  const std::filesystem::path directory = std::filesystem::path("/" + from).parent_path();
  return (directory / relative).lexically_normal().relative_path();
}

}  // namespace diskport
