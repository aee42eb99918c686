#include "cli/command.h"
#include "formats/image/indexing.h"
#include "formats/image/locate.h"
#include "formats/image/opened_image.h"
#include "io/base/log.h"
#include "io/index/index_store.h"

namespace diskport {
namespace {

class IndexCommand final : public OfflineCommand {
 public:
  std::string name() const override { return "index"; }
  std::string summary() const override {
    return "Build the indexes of archives ahead of time, in the cache or beside them";
  }
  ProgressFlags progress_flags() const override { return ProgressFlags::kWithLetter; }

  void declare(Arguments& arguments) override {
    arguments.operands("PATH", paths_, "The archives or compressed images to index");
    arguments.add(OptionSpecs{
        switch_option("prune", 0, prune_, "Delete the indexes of archives that no longer exist"),
        switch_option(
            "beside", 0, options_.index.writes_beside,
            "Write each index to PATH.dpindex, where any host finds it, and not to the cache"),
        index_directory_option(options_), format_option(options_), no_lock_option(options_)});
    arguments.add(remote_options(options_));
  }

 private:
  // One bad archive does not keep the others from being indexed.
  Task<int> perform() override {
    if (paths_.empty() && !prune_)
      fail(EINVAL, "give the PATH of an archive, or --prune; see --help");
    options_.index.must_be_stored = true;
    int exit_code = 0;
    for (const StorageName& path : paths_) {
      try {
        exit_code = std::max(exit_code, co_await index(path));
      } catch (const Error& error) {
        log::error("{}", error.what());
        exit_code = std::max(exit_code, 1);
      }
    }
    if (prune_) {
      const IndexStore store(options_.index.directory);
      const size_t removed = co_await store.prune();
      log::info("indexes dropped: {}", removed);
    }
    co_return exit_code;
  }

  Task<int> index(const StorageName& path) const {
    const LocationPtr location = locate(path, options_.paths.remote);
    const ProbedFile probed = co_await probe_top_file(*location, options_);
    const bool is_container = probed.driver->as_container() != nullptr;
    IndexedFile indexed;
    if (needs_index(probed)) {
      if (!location->is_file()) fail(EINVAL, "{}: only a regular file's index can be kept", path);
      indexed = co_await index_file(probed, options_);
    }
    if (!indexed.stored_at.empty()) log::info("{}: its index is {}", path, indexed.stored_at);
    std::string damage = indexed.damage();
    if (is_container && damage.empty()) {
      damage = co_await index_members(*location);
    } else if (indexed.stored_at.empty()) {
      log::info("{}: it needs no index", path);
    }
    if (damage.empty()) co_return 0;
    log::warning("{}: damaged: {}; run `diskport check` for details", path, damage);
    co_return 2;
  }

  // Opening a container indexes its compressed members. Returns the damage that it finds.
  Task<std::string> index_members(const Location& container) const {
    OpenOptions options = options_;
    options.index.writes_beside = false;
    const OpenedImage image = co_await open_image(container, options);
    log::info("{}: any indexes that its members need are in the cache", container.name());
    co_return image.damage;
  }

  std::vector<StorageName> paths_;
  OpenOptions options_;
  bool prune_ = false;
};

}  // namespace

std::unique_ptr<Command> make_index_command() { return std::make_unique<IndexCommand>(); }

}  // namespace diskport
