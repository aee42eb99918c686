#include "server/exports/catalog.h"

#include <algorithm>
#include <functional>
#include <map>
#include <set>
#include <utility>

#include "formats/image/datastores.h"
#include "formats/image/locate.h"
#include "io/base/log.h"
#include "io/base/text.h"

namespace diskport {
namespace {

// Looking at more files would keep the first clients waiting, and fill the log.
constexpr size_t kMaxFilesToLog = 100;

// Returns the export's name relative to the source's, or nothing if it has another prefix.
std::optional<std::string> relative_name(const std::string& name, const std::string& source) {
  if (source.empty()) return name;
  if (name == source) return "";
  if (name.size() > source.size() + 1 && name.starts_with(source + "/"))
    return name.substr(source.size() + 1);
  return std::nullopt;
}

bool is_visible(const ExportConfig& source, const Peer* peer) {
  return peer == nullptr || source.access.may_read(*peer);
}

// Gives an export its full name, and makes it read-only for a client that may not write.
void adapt_to_client(ExportInfo& info, std::string full_name, const ExportSource& source,
                     const Peer* peer) {
  info.name = std::move(full_name);
  info.is_writable &= peer == nullptr || source.config().access.may_write(*peer);
}

using SourcesByName = std::multimap<std::string, ExportSource*>;

// Returns the source that has the name of `config` or, if it has none, its path. It may be null.
ExportSource* counterpart_among(const SourcesByName& sources, const ExportConfig& config) {
  if (config.name.empty() || config.may_be_unnamed_directory()) {
    for (auto [each, end] = sources.equal_range(""); each != end; ++each) {
      const StorageName& path = each->second->config().path;
      if (path == config.path || path == StorageName(config.restore.target)) return each->second;
    }
  }
  const auto named = config.name.empty() ? sources.end() : sources.find(config.name);
  return named != sources.end() ? named->second : nullptr;
}

// A path that cannot be found gets the name of a file, but may turn out to be a directory.
enum class Unnamed : uint8_t { kNot, kProbablyFile, kProbablyDirectory, kDirectory };

std::vector<Unnamed> find_unnamed_directories(const std::vector<ExportConfig>& sources) {
  std::map<std::string, size_t> uses;
  for (const ExportConfig& source : sources) ++uses[source.name];
  std::vector<Unnamed> kinds;
  for (const ExportConfig& source : sources) {
    Unnamed& kind = kinds.emplace_back(Unnamed::kNot);
    if (source.may_be_unnamed_directory()) {
      const std::string& path = source.path.shown();
      const bool is_like_file = !suffix_of(path).empty() || is_below(path, "/dev");
      kind = is_like_file ? Unnamed::kProbablyFile : Unnamed::kProbablyDirectory;
      if (source.name.empty() || uses[source.name] > 1) kind = Unnamed::kDirectory;
    } else if (source.name.empty() && names_directory(source.path)) {
      kind = Unnamed::kDirectory;
    }
  }
  return kinds;
}

// Lets at most one of the paths that cannot be found become the directory that has no name. Any
// other keeps the name that it has as a file.
void settle_missing_paths(std::vector<ExportConfig>& sources) {
  const std::vector<Unnamed> kinds = find_unnamed_directories(sources);
  const auto likeliest = std::ranges::max_element(kinds);
  for (size_t index = 0; index < sources.size(); ++index) {
    ExportConfig& source = sources[index];
    if (kinds[index] == Unnamed::kDirectory) {
      source.settle_as_directory();
    } else if (source.if_directory && kinds[index] != Unnamed::kNot &&
               (kinds[index] != *likeliest || std::ranges::count(kinds, *likeliest) > 1)) {
      source.if_directory->name = source.name;
    }
  }
}

}  // namespace

void require_distinct_names(const std::vector<ExportConfig>& sources) {
  const std::vector<Unnamed> kinds = find_unnamed_directories(sources);
  const auto directory = std::ranges::find(kinds, Unnamed::kDirectory);
  const auto first = static_cast<size_t>(directory - kinds.begin());
  std::set<std::string> names;
  for (size_t index = 0; index < sources.size(); ++index) {
    const ExportConfig& source = sources[index];
    if (directory != kinds.end() && index != first && kinds[index] >= Unnamed::kProbablyDirectory) {
      fail(
          EEXIST,
          "{} and {} could answer for each other's files; give one of them a name, as in NAME=PATH "
          "or with the key name",
          sources[first].path, source.path);
    }
    if (kinds[index] != Unnamed::kNot || names.insert(source.name).second) continue;
    fail(EEXIST, "{}: the export name \"{}\" is taken; give it another", source.path, source.name);
  }
}

Task<std::shared_ptr<Catalog>> Catalog::open_all(std::vector<ExportConfig> sources,
                                                 ImagePool& images, const Catalog* previous) {
  co_await run_blocking([&] {
    require_distinct_names(sources);
    settle_missing_paths(sources);
  });
  auto catalog = std::make_shared<Catalog>();
  for (ExportConfig& source : sources) catalog->slots_.emplace_back(std::move(source), images);
  std::vector<ImagePool::Lease> leases;
  // Writable sources are opened first. A file that is served twice is opened once, and
  // a writer can serve readers, while a reader's lock would keep a writer out.
  std::vector<SourceSlot*> order;
  for (SourceSlot& slot : catalog->slots_) order.push_back(&slot);
  std::ranges::stable_partition(
      order, [](const SourceSlot* slot) { return slot->config().open.file.writable; });
  SourcesByName old_sources;
  if (previous != nullptr) {
    for (const SourceSlot& slot : previous->slots_) {
      if (slot.source() != nullptr)
        old_sources.emplace(slot.source()->config().name, slot.source());
    }
  }
  for (SourceSlot* slot : order) {
    co_await slot->open(counterpart_among(old_sources, slot->config()), leases);
  }
  for (const SourceSlot& slot : catalog->slots_) catalog->names_.insert(slot.config().name);
  co_return catalog;
}

// An export's name belongs to the source whose own name is the longest start of it, whether or not
// that source is available, has such an export, or is open to the client.
size_t Catalog::length_of_owner(const std::string& name) const {
  for (size_t end = name.size(); end != 0 && end != std::string::npos;
       end = name.rfind('/', end - 1)) {
    if (names_.contains(name.substr(0, end))) return end;
  }
  return 0;
}

bool Catalog::has_directory_overlay(const std::string& source_name, const std::string& file) const {
  return std::ranges::any_of(slots_, [&](const SourceSlot& slot) {
    const ExportSource* source = slot.source();
    return source != nullptr && source->config().name == source_name &&
           source->config().open.temporary_overlay && source->contains(file);
  });
}

std::vector<SourceState> Catalog::states() const {
  std::vector<SourceState> states;
  states.reserve(slots_.size());
  for (const SourceSlot& slot : slots_) {
    const ExportSource* source = slot.source();
    const ExportConfig& config = slot.config();
    states.push_back(
        {config.name, source != nullptr ? "" : slot.failure(), slot.postponement(),
         source != nullptr ? source->location()->canonical_name() : config.path.shown()});
  }
  return states;
}

Task<> Catalog::follow_move(FileId file) const {
  for (const SourceSlot& slot : slots_) {
    if (slot.source() != nullptr) co_await slot.source()->follow_move(file);
  }
}

Task<std::optional<std::string>> Catalog::export_with(ImagePool::WrittenOverlay overlay) const {
  for (const SourceSlot& slot : slots_) {
    ExportSource* source = slot.source();
    if (source == nullptr || source->config().name != overlay.source ||
        !source->config().open.temporary_overlay)
      continue;
    const std::string root = source->location()->canonical_name();
    if (root != overlay.file && !source->contains(overlay.file)) continue;
    const std::string file =
        without_manifest(overlay.file.substr(std::min(root.size() + 1, overlay.file.size())));
    const std::vector<ExportInfo> infos = co_await source->list(SIZE_MAX);
    for (const ExportInfo& info : infos) {
      if (relative_name(info.name, file)) co_return join_names(overlay.source, info.name);
    }
  }
  co_return std::nullopt;
}

Task<std::vector<ExportInfo>> Catalog::list(const Peer* peer) const {
  std::vector<ExportInfo> all;
  std::set<std::string> names;
  for (SourceSlot& slot : slots_) {
    if (!is_visible(slot.config(), peer)) continue;
    // A file is not retried for a listing, since it may take an hour to index.
    if (peer != nullptr) co_await slot.retry_if_directory();
    ExportSource* source = slot.source();
    if (source == nullptr) continue;
    std::vector<ExportInfo> infos;
    try {
      infos = co_await source->list(peer == nullptr ? kMaxFilesToLog : SIZE_MAX);
    } catch (const TooManyToList& error) {
      log::info("{}; `nbdinfo --list` shows its exports", error.what());
    } catch (const Error& error) {
      if (peer != nullptr && (is_shortage(error) || error.code() == ECANCELED)) throw;
      log::warning("not listed: {}", error.what());
    }
    for (ExportInfo& info : infos) {
      const std::string full_name = join_names(source->config().name, info.name);
      adapt_to_client(info, valid_utf8(full_name), *source, peer);
      if (length_of_owner(full_name) == source->config().name.size() &&
          names.insert(info.name).second) {
        all.push_back(std::move(info));
      } else if (peer == nullptr) {
        log::warning("{}: its export \"{}\" is hidden by another of that name; rename one of them",
                     source->config().path, info.name);
      }
    }
  }
  co_return all;
}

// Retries the slot if it is unavailable and could have the export. A failure of a named slot ends
// the search, or a later source could serve another disk under its name.
Task<> Catalog::retry_for(SourceSlot& slot, const std::string& name) const {
  const auto claims_name = [&](const SourceSlot& candidate) {
    const ExportConfig& config = candidate.config();
    return !(config.name.empty() && config.if_directory) &&
           relative_name(name, config.name).has_value();
  };
  if (claims_name(slot)) {
    co_await slot.retry();
  } else if (slot.config().may_be_unnamed_directory() &&
             std::ranges::none_of(slots_, claims_name)) {
    // The path may be on a mount that hangs, which must not delay the sources that have a name.
    co_await slot.retry_if_directory();
  }
}

template <typename Result>
Task<std::optional<Result>> Catalog::find(std::string name, const Peer* peer,
                                          Question<Result> ask) const {
  std::vector<std::string> spellings{name};
  if (std::string stored = with_stray_bytes(name); stored != name)
    spellings.push_back(std::move(stored));
  for (const std::string& spelling : spellings) {
    const size_t owner = length_of_owner(spelling);
    for (SourceSlot& slot : slots_) {
      if (!is_visible(slot.config(), peer)) continue;
      if (slot.source() == nullptr && (owner == 0 || slot.config().name.size() == owner))
        co_await retry_for(slot, spelling);
      ExportSource* source = slot.source();
      if (source == nullptr || source->config().name.size() != owner) continue;
      const std::optional<std::string> relative = relative_name(spelling, source->config().name);
      if (!relative) continue;
      std::optional<Result> found = co_await (*source.*ask)(*relative);
      if (!found) continue;
      adapt_to_client(*found, name, *source, peer);
      co_return found;
    }
  }
  co_return std::nullopt;
}

Task<std::optional<Export>> Catalog::reopen(Export held, const Peer* peer) const {
  std::exception_ptr shortage;
  try {
    std::optional<Export> now = co_await open(held.name, peer);
    if (now) co_return now;
  } catch (const Error& error) {
    if (!is_shortage(error)) throw;
    shortage = std::current_exception();
  }
  const size_t owner = length_of_owner(held.name);
  for (const SourceSlot& slot : slots_) {
    ExportSource* source = slot.source();
    if (source == nullptr || source->config().name != held.name.substr(0, owner) ||
        !is_visible(slot.config(), peer))
      continue;
    const bool is_kept = co_await source->still_serves(held, !shortage);
    if (!is_kept) continue;
    held.is_writable &= source->config().open.file.writable;
    adapt_to_client(held, held.name, *source, peer);
    co_return held;
  }
  if (shortage) std::rethrow_exception(shortage);
  co_return std::nullopt;
}

Task<std::optional<ExportInfo>> Catalog::describe(std::string name, const Peer* peer) const {
  return find(std::move(name), peer, &ExportSource::describe);
}

Task<std::optional<Export>> Catalog::open(std::string name, const Peer* peer) const {
  return find(std::move(name), peer, &ExportSource::open);
}

}  // namespace diskport
