52*"!surot ,olleH">:#,_@
