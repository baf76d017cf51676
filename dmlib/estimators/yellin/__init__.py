"""Upper limits that hold whatever the background is: Yellin's two methods, and Poisson's."""
