#include "io/remote/rbd/ceph_arguments.h"

#include "io/base/error.h"
#include "io/base/parsing.h"

namespace diskport {

CephArguments CephArguments::parse(std::string_view text) {
  CephArguments parsed;
  const std::vector<std::string_view> words = split(text, " \t\n");
  for (size_t index = 0; index < words.size(); ++index) {
    const std::string_view word = words[index];
    const std::string_view flag = word.substr(0, word.find('='));
    const std::string_view name = flag.substr(std::min(flag.find_first_not_of('-'), flag.size()));
    const auto is = [&](std::string_view letter, std::string_view whole) {
      return (flag.size() == name.size() + 1 && name == letter) ||
             (flag.size() == name.size() + 2 && name == whole);
    };
    const auto take_value = [&] {
      if (flag != word) return std::string(word.substr(flag.size() + 1));
      if (++index == words.size()) fail(EINVAL, "$CEPH_ARGS has no value for {}; add one", flag);
      return std::string(words[index]);
    };
    if (is("c", "conf")) {
      parsed.configuration = take_value();
    } else if (is("i", "id") || is("i", "user")) {
      parsed.user = "client." + take_value();
    } else if (is("n", "name")) {
      parsed.user = take_value();
    } else if (is("-", "cluster")) {
      parsed.cluster = take_value();
    } else {
      parsed.settings.emplace_back(word);
    }
  }
  return parsed;
}

}  // namespace diskport
