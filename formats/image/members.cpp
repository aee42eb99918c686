#include "formats/image/members.h"

#include "formats/container/member_files.h"
#include "formats/container/ovf.h"
#include "formats/image/member_names.h"
#include "formats/image/registry.h"
#include "io/async/runtime.h"
#include "io/async/scheduler.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "io/file/joined_file.h"
#include "io/stream/stream_codec.h"

namespace diskport {
namespace {

constexpr size_t kMaxInnerContainers = 4;
// Deflate makes nothing smaller than 1 byte in 1,032.
constexpr uint64_t kLeastFor4GiB = 4 * kGiB / 1032;

class MemberOpener {
 public:
  MemberOpener(const ProbedFile& container, const OpenOptions& options) {
    opened_.set = std::make_shared<MemberSet>(container.location);
    opened_.options = options;
    opened_.options.format.clear();
    opened_.options.index.writes_beside = false;
    // The stamp of a block device does not change with its content.
    opened_.options.index.use_cache &= container.location->is_file();
  }

  Task<OpenedMembers> open_all(const ProbedFile& container, const OpenOptions& options) {
    if (container.driver == &loose_ovf_driver()) {
      co_await add_loose_package(container);
      co_return opened_;
    }
    co_await add_members_of(container, "", options);
    std::vector<std::string> inner;
    for (const MemberFile& member : opened_.set->members()) {
      const Driver* format = format_by_name(member.name);
      if (format != nullptr && format->as_container() != nullptr) inner.push_back(member.name);
    }
    inner.resize(std::min(inner.size(), kMaxInnerContainers));
    for (const std::string& name : inner) co_await add_inner_container(name);
    co_return opened_;
  }

 private:
  Task<> add_members_of(const ProbedFile& container, std::string prefix,
                        const OpenOptions& options) {
    ImageFiles files{.file = container.stored};
    if (needs_index(container)) {
      const IndexedFile indexed = co_await index_noting_damage(container, options);
      files = indexed.files(container);
    }
    const MemberList list = co_await container.driver->as_container()->list_members(files);
    note_damage(list.damage);
    for (const Member& member : list.members) {
      const std::string name = normal_member_name(member.name);
      if (!name.empty()) co_await add_member(files.file, member, prefix + name);
    }
    join_chunks();
    require_no_stray_chunk();
  }

  Task<> add_loose_package(const ProbedFile& ovf) {
    opened_.options.file.writable &= opened_.options.temporary_overlay;
    std::filesystem::path name = std::filesystem::path(ovf.location->canonical_name()).filename();
    if (!is_ovf_name(name)) name += ".ovf";
    opened_.set->add({name, ovf.stored});
    const std::vector<OvfReference> references = co_await read_ovf_references(*opened_.set);
    if (references.size() > kMaxMembers)
      fail(E2BIG, "{}: it lists over {} files; give a disk", ovf.name(), kMaxMembers);
    for (const OvfReference& reference : references) {
      if (!add_referenced(reference.href, reference.is_chunked))
        add_referenced(percent_decoded(reference.href), reference.is_chunked);
    }
    add_neighbour(name.replace_extension(".mf"), NamedFileLocation::kVerifiedFile);
    join_chunks();
    require_no_stray_chunk();
  }

  // Returns false if it is missing.
  bool add_referenced(const std::string& href, bool is_chunked) {
    if (normal_member_name(href).empty() || is_ovf_name(href)) return false;
    if (!is_chunked) return add_neighbour(href, NamedFileLocation::kOwnFile);
    // The OVF file's stamp does not change with a chunk.
    opened_.options.index.use_cache = false;
    // A few more are looked for after the last, which shows if one in between is missing.
    constexpr size_t kMaxGap = 8;
    size_t count = 0;
    for (size_t number = 0; number < count + kMaxGap && opened_.set->members().size() < kMaxMembers;
         ++number) {
      if (add_neighbour(name_of_chunk(href, number), NamedFileLocation::kOwnFile))
        count = number + 1;
    }
    return count != 0;
  }

  // The package can do without a file that is no disk, such as the guest's firmware settings.
  bool add_neighbour(const std::string& name, NamedFileLocation::Role role) {
    try {
      const NamedFileLocation named(opened_.set->container(), name, role, opened_.options.paths);
      named.require_allowed_as(raw_driver());
      const LocationPtr location = named.location().shared_from_this();
      FileOptions read_only = opened_.options.file;
      read_only.writable = false;
      opened_.set->add({.name = normal_member_name(name),
                        .file = location->open(read_only),
                        .location = location});
      return true;
    } catch (const Error& error) {
      const bool is_disk = format_by_name(name) != nullptr || !name_of_whole(name).empty();
      // A web server may hide that it lacks the manifest.
      if (error.code() == ENOENT ||
          (error.code() == EACCES && role == NamedFileLocation::kVerifiedFile))
        return false;
      if (is_disk || error.code() != EPERM) throw;
      log::warning("{}", error.what());
      return false;
    }
  }

  // A download may have other archives beside its disks, which need not be readable.
  Task<> add_inner_container(const std::string& name) {
    try {
      const LocationPtr location = opened_.set->locate(name);
      const ProbedFile probed = co_await probe_top_file(*location, opened_.options);
      if (probed.driver->as_container() != nullptr)
        co_await add_members_of(probed, name + "/", opened_.options);
    } catch (const Error& error) {
      if (error.code() != ENOTSUP && !is_damage(error)) throw;
      log::warning("{}", error.what());
    }
  }

  Task<> add_member(std::shared_ptr<File> container, const Member& member, std::string name) {
    const std::string full_name = opened_.set->container().name() + "/" + name;
    if (!member.problem.empty()) {
      const std::string message =
          fmt::format("{}: it is {}, which is not supported", full_name, member.problem);
      if (format_by_name(name) != nullptr || member.size > kMaxSmallMember)
        fail(ENOTSUP, "{}; unpack it with `7z x`", message);
      co_return log::warning("{}, so it is left out", message);
    }
    MemberFile added{std::move(name), nullptr};
    if (!member.deflated) {
      added.file = stored_member(container, member, full_name);
      added.crc = member.crc;
    } else if (member.size <= kMaxSmallMember && member.deflated->length < kLeastFor4GiB) {
      added.file =
          small_deflated_member(container, member, full_name, Scheduler::current().runtime().cache);
    } else {
      added.file =
          co_await index_deflated(member_as_gzip(container, member, full_name), added.name);
      // Some programs record the size modulo 2^32, as gzip does. The stream's own then counts.
      const uint64_t decoded = added.file->size();
      const bool has_wrapped = opened_.damage.empty() && decoded > member.size;
      added.file = join_pieces(full_name,
                               {{added.file, HostOffset(0), has_wrapped ? decoded : member.size}});
    }
    opened_.set->add(std::move(added));
  }

  // The member may be a compressed file itself, whose index must not have the same name as this
  // one.
  Task<std::shared_ptr<File>> index_deflated(std::shared_ptr<File> gzip, const std::string& name) {
    const auto alone = std::make_shared<MemberSet>(opened_.set->container().shared_from_this());
    alone->add({name + " (deflated)", gzip});
    ProbedFile probed;
    probed.location = alone->locate(alone->members().front().name);
    probed.stored = gzip;
    probed.codec = &gzip_codec();
    probed.driver = &raw_driver();
    const IndexedFile indexed = co_await index_noting_damage(probed, opened_.options);
    co_return indexed.content;
  }

  Task<IndexedFile> index_noting_damage(const ProbedFile& probed, const OpenOptions& options) {
    IndexedFile indexed = co_await index_to_serve(probed, options);
    note_damage(indexed.damage());
    opened_.may_have_wrong_bytes |= indexed.may_have_wrong_bytes;
    co_return indexed;
  }

  void note_damage(const std::string& damage) {
    if (opened_.damage.empty()) opened_.damage = damage;
  }

  void join_chunks() {
    MemberSet& set = *opened_.set;
    for (const MemberFile& first : std::vector(set.members())) {
      const std::string whole = name_of_whole(first.name);
      if (first.is_chunk || whole.empty() || first.name != name_of_chunk(whole, 0)) continue;
      std::vector<FilePiece> pieces;
      while (const MemberFile* found = set.find(name_of_chunk(whole, pieces.size()))) {
        MemberFile chunk = *found;
        chunk.is_chunk = true;
        pieces.push_back({chunk.file, HostOffset(0), chunk.file->size()});
        set.add(std::move(chunk));
      }
      set.add({whole, join_pieces(set.container().name() + "/" + whole, std::move(pieces))});
    }
  }

  void require_no_stray_chunk() {
    for (const MemberFile& member : opened_.set->members()) {
      if (member.is_chunk || name_of_whole(member.name).empty() ||
          opened_.set->find(name_of_whole(member.name)) == nullptr)
        continue;
      const std::string cause = fmt::format("a chunk before {} is missing", member.name);
      if (!opened_.options.salvage) {
        fail_as<DamagedArchive>(
            "{}: damaged: {}; use a complete copy, or {} to get what comes before it",
            opened_.set->container().name(), cause, Remedy::kSalvage);
      }
      note_damage(cause);
    }
  }

  OpenedMembers opened_;
};

}  // namespace

Task<OpenedMembers> open_members(const ProbedFile& container, const OpenOptions& options) {
  MemberOpener opener(container, options);
  co_return co_await opener.open_all(container, options);
}

}  // namespace diskport
